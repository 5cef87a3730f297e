"""What earlier releases wrote and offered. A failure here breaks users: mend the code, not this."""

import hashlib
from pathlib import Path

import edfio
import numpy as np
import pytest
from datasets import load_dataset

from eeg_tokenizer import EEGEncoding, EEGTokenizer
from eeg_tokenizer.hub import BUNDLED_FOLDER, bundled_checkpoints
from tests.released.make_files import FOLDER, SOURCE
from tests.released.public_api import public_api

FINGERPRINTS = {
    "banded-v1": "ae2a5a03bf670180",
    "braincodec-64x-v1": "80812c3cb4751acd",
    "braincodec-64x-v2": "9d5f1e1cfb431a70",
    "dac-mc-small-v1": "f70daf125c2e3030",
    "dac-mc-small-v2": "4cc028187a299345",
    "lapped-v1": "227158db18264320",
}
DEFAULT_DEPTHS = {"braincodec-64x-v1": 4, "dac-mc-small-v1": 10, "lapped-v1": 52}
DEFAULT_DEPTHS |= {"banded-v1": 16, "braincodec-64x-v2": 4, "dac-mc-small-v2": 10}
TOKEN_FILES = sorted(FOLDER.glob("tokens/*.safetensors"))


def maker_of(path):
    name = path.name.partition(".")[0]
    return EEGTokenizer.from_pretrained(
        name if name in FINGERPRINTS else FOLDER / "checkpoints" / name
    )


def digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@pytest.mark.parametrize("name", bundled_checkpoints())
def test_a_bundled_checkpoint_never_changes(name):
    tok = EEGTokenizer.from_pretrained(name)
    assert tok.fingerprint == FINGERPRINTS[name]
    assert tok.codec.config.depth() == DEFAULT_DEPTHS[name]
    assert f"`{tok.fingerprint}`" in (BUNDLED_FOLDER / name / "README.md").read_text("utf-8")
    assert sum(file.stat().st_size for file in (BUNDLED_FOLDER / name).iterdir()) < 15e6


def test_no_bundled_checkpoint_goes():
    assert set(FINGERPRINTS) <= set(bundled_checkpoints())


@pytest.mark.parametrize("path", TOKEN_FILES, ids=lambda path: path.stem)
def test_stored_tokens_decode_as_they_did(path):
    expected = np.load(path.with_suffix(".npy"))
    decoded = maker_of(path).decode(path).get_data() * 1e6
    np.testing.assert_allclose(decoded, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("name", FINGERPRINTS)
def test_the_same_recording_gets_the_same_codes(name):
    stored = EEGEncoding.load(FOLDER / "tokens" / f"{name}.safetensors")
    codes = EEGTokenizer.from_pretrained(name).encode(SOURCE, num_codebooks=2).codes
    assert (codes == stored.codes[:, :2]).mean() > 0.98  # another processor may break a tie


def test_stored_tokens_keep_all_that_they_describe():
    encoding = EEGEncoding.load(FOLDER / "tokens" / "lapped-v1.damaged.safetensors")
    assert encoding.ch_names == ["Fp1", "Fp2", "F7"]
    assert encoding.electrodes.tolist() == [[1, 0], [3, 0], [16, 0]]
    assert encoding.segments == [(0, 876), (3.504, 500)]
    assert encoding.annotations == [(1, 0.5, "spike")]
    assert encoding.missing == [(1, 300, 350)]


def test_stored_exact_tokens_give_the_sources_digital_samples(tok, tmp_path):
    tok.decode_to_file(FOLDER / "tokens" / "lapped-v1.exact.safetensors", tmp_path / "back.edf")
    back, source = (edfio.read_edf(path).signals for path in (tmp_path / "back.edf", SOURCE))
    np.testing.assert_array_equal([s.digital for s in back], [s.digital for s in source])


def test_a_stored_corpus_opens_and_decodes_as_it_did(tok, tmp_path):
    (row,) = load_dataset(str(FOLDER / "corpus"), split="train", cache_dir=str(tmp_path))
    assert (row["path"], row["subject"], row["event_labels"]) == (
        "subject1.edf",
        "subject1",
        ["spike"],
    )
    expected = np.load(FOLDER / "tokens" / "lapped-v1.npy")
    np.testing.assert_allclose(tok.decode(row).get_data() * 1e6, expected, atol=0.01)


def test_the_vocabulary_and_the_layouts_never_change(tok):
    assert digest(tok.convert_ids_to_tokens(range(tok.vocab_size))) == "cd7784ebd142cae7"
    encoding = EEGEncoding.load(FOLDER / "tokens" / "lapped-v1.damaged.safetensors")
    layouts = ("time", "channel", "parallel", "delayed")
    assert (
        digest([tok(encoding, layout=name)["input_ids"] for name in layouts]) == "16dd8c1419ff1148"
    )


def test_the_public_signatures_and_flags_are_those_pinned():
    assert public_api() == Path(__file__).with_name("public_api.txt").read_text().splitlines()
