import numpy as np
import pytest
import torch
from transformers import AutoModel

from eeg_tokenizer import AutoCodec, EEGTokenizer, EEGTokenizerError
from eeg_tokenizer.codecs.braincodec.config import BrainCodecConfig
from eeg_tokenizer.codecs.braincodec.fused import FusedEncoder
from eeg_tokenizer.simulation import simulate_eeg
from tests.helpers import prd

NARROW = {"base_width": 4, "max_width": 16, "latent_width": 8, "codebook_size": 16}


def narrow(**settings):
    torch.manual_seed(0)
    return AutoCodec.from_config(BrainCodecConfig(**NARROW | settings))


@pytest.fixture(scope="module")
def bundled():
    return EEGTokenizer.from_pretrained("braincodec-64x-v1")


@pytest.fixture(scope="module")
def eeg():
    return torch.from_numpy(simulate_eeg(8, 512)[::3, None]).float()


def test_the_bundled_model_has_the_papers_shape(bundled):
    codec = bundled.codec
    assert sum(p.numel() for p in codec.encoder.parameters()) == 1_055_432
    assert sum(p.numel() for p in codec.decoder.parameters()) == 1_055_369
    assert codec.config.bitrate() == 256


def test_each_codebook_of_the_bundled_model_lowers_the_error(bundled, eeg):
    codes = bundled.codec.encode(eeg).codes
    errors = [prd(eeg, bundled.codec.decode(codes[:, :depth]).signal) for depth in (1, 2, 3, 4)]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 25


def test_bfloat16_keeps_the_fingerprint_and_the_fidelity(bundled, eeg):
    fast = EEGTokenizer.from_pretrained("braincodec-64x-v1", bfloat16=True)
    exact, rounded = (tok.codec.encode(eeg).codes for tok in (bundled, fast))
    assert fast.fingerprint == bundled.fingerprint
    assert 0.7 < (exact == rounded).float().mean() < 1
    errors = [prd(eeg, bundled.codec.decode(codes).signal) for codes in (exact, rounded)]
    assert errors[1] == pytest.approx(errors[0], rel=0.03)


def test_transformers_loads_it_too(tmp_path, eeg):
    codec = narrow()
    codec.save_pretrained(tmp_path)
    loaded = AutoModel.from_pretrained(tmp_path)
    assert loaded.fingerprint == codec.fingerprint
    assert torch.equal(loaded.encode(eeg).codes, codec.encode(eeg).codes)


def test_windows_are_coded_alone_in_any_batch(eeg, monkeypatch):
    codec, signal = narrow(window_seconds=2), eeg[..., : 3 * 1024 + 64]
    monkeypatch.setattr(type(codec), "samples_per_batch", 5 * 1024)
    codes = codec.encode(signal).codes
    alone = [codec.encode(window).codes for window in signal.split(1024, dim=-1)]
    assert torch.equal(codes, torch.cat(alone, dim=-1))
    decoded = torch.cat([codec.decode(window).signal for window in alone], dim=-1)
    torch.testing.assert_close(codec.decode(codes).signal, decoded, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("frames", [1, 2, 9])
@pytest.mark.parametrize("settings", [{}, {"strides": [3, 1, 4], "last_kernel_size": 7}])
def test_the_fused_encoder_is_the_plain_one(frames, settings):
    codec = narrow(**settings).requires_grad_(False)
    signal = torch.randn(3, frames * codec.config.hop_length, 1)
    signal *= torch.tensor([0.01, 1, 300])[:, None, None]
    plain, fused = codec.encoder(signal), FusedEncoder(codec.encoder, torch.float32)(signal)
    assert plain.shape == (3, frames, 8)
    assert max(map(prd, plain, fused)) < 1e-3


def test_training_starts_from_a_transform_that_passes_every_frequency():
    codec = narrow(strides=[2, 2, 2], unit_uv=100)
    codec.calibrate(iter([]))
    noise = torch.randn(2, 1, 256)
    assert prd(noise, codec(noise, quantize=False).signal.detach()) < 25


def test_weights_taken_from_another_unit_give_the_same_signal(eeg):
    source, codec = narrow(unit_uv=10), narrow(unit_uv=50)
    source.decoder[-1].bias.data += 1
    codec.start_from(source)
    ours, theirs = (c(eeg, quantize=False).signal.detach() for c in (codec, source))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize("settings", [{"strides": [2, 0]}, {"unit_uv": 0}, {"codebook_size": -1}])
def test_an_impossible_config_is_refused(settings):
    with pytest.raises(EEGTokenizerError, match=f"{min(settings)} is .*; give"):
        BrainCodecConfig(**settings)
