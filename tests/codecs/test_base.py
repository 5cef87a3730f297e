from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
import torch

from eeg_tokenizer import AutoCodec, EEGTokenizerError
from eeg_tokenizer.hub import bundled_checkpoints
from eeg_tokenizer.simulation import simulate_eeg

SIGNAL = simulate_eeg(4)[:2, None]


def test_any_array_serves_as_a_tensor(tok):
    codes = tok.codec.encode(torch.from_numpy(SIGNAL)).codes
    assert torch.equal(tok.codec.encode(SIGNAL[::-1]).codes, codes.flip(0))
    compact = codes.numpy().astype(np.uint16)
    assert torch.equal(tok.codec.decode(compact).signal, tok.codec.decode(codes).signal)


@pytest.mark.parametrize("electrode", [-1, 10**6])
def test_an_electrode_outside_the_vocabulary_is_refused(tok, electrode):
    with pytest.raises(EEGTokenizerError, match="give ids from 0"):
        tok.codec.encode(SIGNAL, torch.full((2, 1, 2), electrode))


@contextmanager
def changed(read, write, value):
    before = read()
    write(value)
    try:
        yield
        assert read() == value
    finally:
        write(before)


GLOBAL_STATES = {
    "autocast": lambda: torch.autocast("cpu"),
    "float64": lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "bfloat16": lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.bfloat16),
    "rough products": lambda: changed(
        torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"
    ),
    "another default device": lambda: torch.device("meta"),
    "inference mode": torch.inference_mode,
}


@cache
def untouched_round_trip(name):
    return round_trip(name)


def round_trip(name):
    codec = AutoCodec.from_pretrained(name)
    codes = codec.encode(SIGNAL).codes
    return codec.fingerprint, codes, codec.decode(codes).signal, codec.embed(codes)


@pytest.mark.parametrize("state", GLOBAL_STATES)
@pytest.mark.parametrize("name", [name for name in bundled_checkpoints() if name.endswith("v1")])
def test_nothing_depends_on_torchs_global_state(name, state):
    expected = untouched_round_trip(name)
    with GLOBAL_STATES[state]():
        found = round_trip(name)
    assert found[0] == expected[0]
    torch.testing.assert_close(found[1:], expected[1:], atol=1e-3, rtol=1e-4)


def test_a_neural_codec_embeds_codes_as_the_sum_of_their_vectors():
    codec = AutoCodec.from_pretrained("braincodec-64x-v1")
    vectors = codec.code_vectors()
    torch.testing.assert_close(codec.embed([[[3], [7]]])[0, 0], vectors[0, 3] + vectors[1, 7])
