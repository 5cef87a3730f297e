"""What format 2 and the models stored. A failure here breaks users: mend the code, not this."""

import numpy as np
import pytest
from datasets import load_dataset

from eeg_tokenizer import EEGEncoding, EEGTokenizer
from eeg_tokenizer.modeling import EEGForSequenceClassification
from tests.released.make_format_2 import FOLDER, PROTOCOL, logits_of


@pytest.fixture(scope="module")
def tok():
    return EEGTokenizer.from_pretrained("banded-v1")


def rows_of(name, tmp_path):
    return load_dataset(str(FOLDER / name), split="train", cache_dir=str(tmp_path))


@pytest.mark.parametrize("name", ["protocol", "window", "montage"])
def test_stored_tokens_decode_as_they_did(tok, name):
    decoded = tok.decode(FOLDER / "tokens" / f"{name}.safetensors").get_data() * 1e6
    np.testing.assert_allclose(decoded, np.load(FOLDER / "tokens" / f"{name}.npy"), atol=0.01)


def test_stored_tokens_keep_their_protocol():
    encoding = EEGEncoding.load(FOLDER / "tokens" / "protocol.safetensors")
    assert (encoding.protocol, encoding.interpolated) == (PROTOCOL, ["AF7"])


def test_stored_rows_decode_to_their_edges(tok, tmp_path):
    rows = rows_of("windows", tmp_path)
    assert list(rows["interpolated"]) == [["AF7"]] * 3
    joined = np.hstack([tok.decode(row).get_data() * 1e6 for row in rows])
    np.testing.assert_allclose(joined, np.load(FOLDER / "tokens" / "montage.npy"), atol=0.1)


def test_a_stored_trial_keeps_its_label_and_length(tok, tmp_path):
    (row,) = rows_of("trials", tmp_path)
    assert (row["label"], tok.decode(row).get_data().shape) == ("spike", (3, 250))


def test_a_stored_model_predicts_as_it_did_and_its_tokenizer_keeps_its_depth():
    folder = FOLDER / "classifier"
    tok = EEGTokenizer.from_pretrained(folder)
    model = EEGForSequenceClassification.from_pretrained(folder)
    assert (tok.num_codebooks, model.config.id2label) == (3, {0: "a", 1: "b"})
    logits = logits_of(model, tok, EEGEncoding.load(folder / "input.safetensors"))
    np.testing.assert_allclose(logits, np.load(folder / "logits.npy"), rtol=1e-3, atol=1e-4)


def test_the_code_vectors_of_banded_v1_never_change(tok):
    first = tok.codec.code_vectors()[[0, 1, 15], 700, :6].numpy()
    expected = [
        [65.17, 49.26, 38.19, 34.01, 33.52, 33.14],
        [-132.24, 31.28, 16.64, 38.37, 38.37, 38.37],
        [-5.75, -2.9, -4.2, 6.96, -8.99, -4.18],
    ]
    np.testing.assert_allclose(first, expected, atol=0.01)
