import numpy as np
import pytest

from eeg_tokenizer.recordings.signal.baseline import baseline, baseline_margin, subtract_baseline

SPACING = 8


@pytest.fixture
def signal():
    """Noise on an offset, with a step and a pop."""
    signal = 5e4 + 20 * np.random.default_rng(0).normal(size=(3, 1000))
    signal[1, 420:] += 9e3
    signal[2, 500] -= 4e4
    return signal


@pytest.mark.parametrize("low_delay", [False, True])
@pytest.mark.parametrize("rows", [np.s_[:1], np.s_[:], np.s_[::2]])
def test_subtracting_in_place_gives_the_same(signal, rows, low_delay):
    expected = (signal - baseline(signal, SPACING, low_delay=low_delay))[rows]
    subtract_baseline(signal[rows], SPACING, low_delay=low_delay)
    np.testing.assert_allclose(signal[rows], expected, atol=1e-6)


@pytest.mark.parametrize("low_delay", [False, True])
def test_nothing_beyond_the_margin_counts(signal, low_delay):
    whole, margin = (
        baseline(signal, SPACING, low_delay=low_delay),
        baseline_margin(SPACING, low_delay),
    )
    for start in range(200, 700, SPACING):
        piece = signal[:, start - margin : start + SPACING + margin]
        found = baseline(piece, SPACING, low_delay=low_delay)[:, margin:-margin]
        np.testing.assert_allclose(found, whole[:, start : start + SPACING], atol=1e-6, rtol=0)


def test_a_short_trial_keeps_its_trend_only_with_low_delay():
    ramp = np.linspace(-50, 50, 4 * SPACING)[None]
    assert np.ptp(baseline(ramp, SPACING, low_delay=True)) < 30
    assert np.ptp(baseline(ramp, SPACING)) > 90
