import datasets
import pytest

from eeg_tokenizer import EEGTokenizer
from eeg_tokenizer.simulation import simulate_eeg
from tests.corpus.trees import write_tuh


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")


@pytest.fixture(scope="session")
def warm(tok):
    """The default tokenizer with its kernels loaded, which forked workers then inherit."""
    tok.encode(simulate_eeg(4, 250), sfreq=250, unit="uV")
    return tok


@pytest.fixture
def corpus(cli, warm, monkeypatch):
    """`corpus(root, output, *flags)` runs the command without loading the checkpoint anew."""
    load = EEGTokenizer.from_pretrained

    def from_pretrained(name):
        return warm if name == "lapped-v1" else load(name)

    monkeypatch.setattr(EEGTokenizer, "from_pretrained", from_pretrained)

    def run(root, output, *flags):
        usual = ("--window-seconds", 4, "--num-codebooks", 4, "--num-proc", 1)
        return cli("corpus", root, "-o", output, *usual, *flags)

    return run


@pytest.fixture
def root(tmp_path):
    return write_tuh(tmp_path / "tuab")
