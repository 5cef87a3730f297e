import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel

from eeg_tokenizer import EEGTokenizer
from eeg_tokenizer.simulation import TEN_TWENTY, simulate_eeg


@pytest.fixture(scope="session")
def montages(tok):
    """Encodings at depth 3: ten frames of five channels, and five of two, one of them unknown."""

    def encode(names, frames):
        signal = simulate_eeg(frames / tok.codec.config.frame_rate)[: len(names)]
        return tok.encode(
            signal, sfreq=256, ch_names=names, unit="uV", picks="all", num_codebooks=3
        )

    return [encode(TEN_TWENTY[:5], 10), encode(["Fp1-F7", "depth 3"], 5)]


@pytest.fixture
def gpt(tok):
    """An untrained GPT with the ids of three codebooks."""
    torch.manual_seed(0)
    ids = {f"{name}_token_id": getattr(tok, f"{name}_token_id") for name in ("pad", "bos", "eos")}
    size = tok.vocabulary.size_at(3)
    return GPT2LMHeadModel(GPT2Config(vocab_size=size, n_embd=8, n_layer=1, n_head=1, **ids)).eval()


@pytest.fixture(scope="session")
def shallow():
    """The tokenizer at the depth of `montages`."""
    return EEGTokenizer.from_pretrained("lapped-v1", num_codebooks=3)
