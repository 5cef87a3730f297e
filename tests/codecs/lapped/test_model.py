"""The family's behaviour, on the bundled checkpoint."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from eeg_tokenizer import AutoCodec
from eeg_tokenizer.codecs.lapped import LappedCodec, trellis
from eeg_tokenizer.codecs.lapped.envelopes import SUMMARY_EDGES
from eeg_tokenizer.errors import CheckpointError
from eeg_tokenizer.hub import find_checkpoint
from eeg_tokenizer.recordings.signal.resampling import resample_stream
from eeg_tokenizer.simulation import simulate_eeg
from tests.helpers import prd

CONFIGS = Path(__file__).parents[3] / "hub_configs"
SECONDS = torch.arange(8 * 256) / 256


@pytest.fixture(scope="module")
def codec(tok):
    return tok.codec


@pytest.fixture(scope="module")
def eeg():
    return torch.from_numpy(simulate_eeg(8)).float()[:, None]


def error_of(codec, signal, depth=None):
    return prd(signal, codec.decode(codec.encode(signal, num_codebooks=depth).codes).signal)


def envelopes_of(codec, signal):
    """(frames, bands) in decibels."""
    first, second = codec.encode(signal[None, None], num_codebooks=2).codes[0]
    vectors = codec.code_vectors()
    return vectors[0, first] + vectors[1, second]


def test_a_shallow_encoding_is_the_start_of_a_deep_one(codec, eeg):
    deep = codec.encode(eeg, num_codebooks=144).codes
    assert deep.shape == (19, 144, 4)
    for depth in (1, 2, 3, 7, 18, 19, 20, 52, 143):
        assert torch.equal(codec.encode(eeg, num_codebooks=depth).codes, deep[:, :depth])


def test_every_waveform_codebook_lowers_the_error_and_no_envelope_changes_it(codec, eeg):
    codes = codec.encode(eeg, num_codebooks=144).codes
    errors = [100, *(prd(eeg, codec.decode(codes[:, :n]).signal) for n in range(1, 145))]
    changes, is_envelope = np.diff(errors), np.isin(range(144), codec.config.envelope_codebooks)
    np.testing.assert_allclose(changes[is_envelope], 0, atol=1e-4)
    assert (changes[~is_envelope] < 0).all()
    assert errors[18] < 30 and errors[52] < 15 and errors[144] < 5


@pytest.mark.parametrize("rms_uv", [1, 5000])
def test_loudness_does_not_change_the_error(codec, eeg, rms_uv):
    scaled = eeg * (rms_uv / eeg.std())
    assert error_of(codec, scaled) == pytest.approx(error_of(codec, eeg), rel=0.05)


@pytest.mark.parametrize("hz", [0.7, 10.3, 37, 50, 60, 83.3, 100, 110])
def test_a_tone_anywhere_in_the_band_is_kept(codec, eeg, hz):
    assert error_of(codec, 0.1 * eeg + 50 * (2 * torch.pi * hz * SECONDS).sin()) < 8


@pytest.mark.parametrize("hz", [50, 60])
def test_strong_mains_leaves_bits_for_the_eeg(codec, eeg, hz):
    hum = 100 * (2 * torch.pi * hz * SECONDS).sin()
    decoded = codec.decode(codec.encode(eeg + hum).codes).signal
    inner = np.s_[..., 512:-512]
    assert prd(eeg[inner], (decoded - hum)[inner]) < 2 * error_of(codec, eeg)


def test_a_source_at_100_hz_spends_its_bits_on_its_own_band(codec):
    signal = np.hstack(list(resample_stream([simulate_eeg(8, 100)], 100, 256, 2048)))
    assert error_of(codec, torch.from_numpy(signal)[:, None]) < 11


def test_flat_frames_get_code_zero_and_decode_flat(codec, eeg):
    signal = eeg[:2].clone()
    signal[0] = 0
    signal[1, :, 512:] = 0
    codes = codec.encode(signal).codes
    decoded = codec.decode(codes).signal
    assert not codes[0].any() and not codes[1, :, 2:].any()
    assert not decoded[0].any() and not decoded[1, :, 3 * 512 :].any()


@pytest.mark.parametrize("factor", [1e-30, 1e9, 1e30])
def test_absurd_amplitudes_give_valid_codes(codec, eeg, factor):
    assert codec.decode(codec.encode(eeg[:2] * factor).codes).signal.isfinite().all()


def test_random_codes_decode_to_about_the_loudness_of_their_first(codec):
    codes = torch.randint(1024, (500, 144, 1), generator=torch.Generator().manual_seed(0))
    assert codec.decode(codes).signal.abs().max() < 1e6
    codes[:, 0] = codes[:, 0] % 16 + 16 * 31  # 20 uV
    assert 5 < codec.decode(codes).signal.std(-1).median() < 80


def test_codes_do_not_depend_on_the_batch_or_on_distant_frames(codec, eeg):
    codes = codec.encode(eeg).codes
    assert torch.equal(codec.encode(eeg[3:4]).codes, codes[3:4])
    assert torch.equal(codec.encode(eeg[..., 512:]).codes[..., 1:], codes[..., 2:])


def test_a_slice_of_frames_decodes_alone_but_for_half_a_second_at_each_end(codec, eeg):
    codes = codec.encode(eeg).codes
    whole, part = codec.decode(codes).signal, codec.decode(codes[..., 1:3]).signal
    torch.testing.assert_close(part[..., 128:-128], whole[..., 640:1408], atol=1e-3, rtol=0)


def test_the_path_for_gpus_gives_the_same_codes_and_signal(codec, eeg, monkeypatch):
    codes = codec.encode(eeg[:4]).codes
    signal = codec.decode(codes[:, :45]).signal
    monkeypatch.setattr(LappedCodec, "_implementation", lambda self: trellis)
    assert torch.equal(codec.encode(eeg[:4]).codes, codes)
    assert torch.equal(codec.decode(codes[:, :45]).signal, signal)


def test_autocast_does_not_change_the_codes(codec, eeg):
    with torch.autocast("cpu"):
        codes = codec.encode(eeg).codes
    assert torch.equal(codes, codec.encode(eeg).codes)


def test_the_first_two_codes_ignore_polarity(codec, eeg):
    assert torch.equal(*(codec.encode(x, num_codebooks=2).codes for x in (eeg, -eeg)))


def test_the_first_code_tells_the_loudness(codec, eeg):
    steps = codec.encode(eeg, num_codebooks=1).codes[:, 0] // 16
    true_db = 20 * eeg.reshape(19, 4, 512).square().mean(-1).sqrt().log10()
    assert (1.75 * steps - 28 - true_db).abs().median() < 2


def test_the_first_two_codes_show_the_alpha_rhythm(codec):
    closed, opened = (
        envelopes_of(codec, torch.from_numpy(simulate_eeg(20, eyes_closed=state)[-1])).mean(0)
        for state in (True, False)
    )
    assert SUMMARY_EDGES[(closed - opened).argmax()] == 8
    assert (closed - opened).max() > 4


def test_no_two_codes_of_a_codebook_share_a_vector(codec):
    vectors = codec.code_vectors()
    assert vectors.shape == (144, 1024, 12)
    assert all(len(vectors[codebook].unique(dim=0)) == 1024 for codebook in range(4))


def test_the_bundled_checkpoint_has_the_published_config_and_a_true_card(tok):
    folder = find_checkpoint("lapped-v1")
    published = json.loads((CONFIGS / "lapped" / "config.json").read_text())
    assert published.items() <= json.loads((folder / "config.json").read_text()).items()
    assert f"`{tok.fingerprint}`" in (folder / "README.md").read_text()


def test_the_intracranial_config_round_trips_before_any_fit():
    codec = AutoCodec.from_config(CONFIGS / "lapped-intracranial")
    assert codec.decode(codec.encode(torch.randn(2, 1, 2048)).codes).signal.shape == (2, 1, 2048)


@pytest.mark.parametrize(
    "setting",
    [
        {"codebook_size": 1000},
        {"frame_length": 500},
        {"overlap": 514},
        {"num_codebooks": 145},
        {"default_num_codebooks": 145},
        {"stages": []},
        {"stages": [[1, 143]]},
        {"stages": [[2, 0], [2, 140]]},
    ],
)
def test_an_impossible_setting_is_named(setting):
    with pytest.raises(CheckpointError, match=f"^{next(iter(setting))} is"):
        AutoCodec.from_config("lapped-v1", **setting)
