import numpy as np
import pytest
import torch
from scipy import fft

from eeg_tokenizer.codecs.spectral.transform import Transform


def to_coefficients(signal, length, overlap):
    return Transform(length, overlap, 0.4, 3).to_coefficients(signal)


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("frames", "overlap"), [(1, 64), (2, 2), (5, 64), (5, 128)])
def test_the_inverse_gives_the_signal_back_and_the_input_is_kept(frames, overlap):
    signal = noise(3, frames * 128)
    coefficients = to_coefficients(signal, 128, overlap)
    assert coefficients.shape == (3, frames, 128)
    torch.testing.assert_close(
        Transform(128, overlap, 0.4, 3).to_signal(coefficients), noise(3, frames * 128)
    )
    assert torch.equal(signal, noise(3, frames * 128))


def test_a_lone_frame_gets_the_dct_iv():
    signal = noise(2, 128)
    signal[:, -8:] = 0
    expected = fft.dct(signal.numpy(), 4, norm="ortho")
    np.testing.assert_allclose(to_coefficients(signal, 128, 64)[:, 0], expected, atol=1e-5)


def test_a_tone_stays_near_its_frequency():
    tone = (2 * torch.pi * 50.1 * torch.arange(5 * 512) / 256).sin()
    power = to_coefficients(tone[None], 512, 256)[0, 1:-1].square()
    assert power[:, 194:206].sum() > 0.999 * power.sum()


def test_coefficients_do_not_depend_on_the_batch_even_in_the_last_bit():
    signal = noise(100, 3 * 512)
    alone = to_coefficients(signal[7:8], 512, 256)
    assert torch.equal(to_coefficients(signal, 512, 256)[7:8], alone)
