from types import SimpleNamespace

import numpy as np
import pytest
import torch

from eeg_tokenizer.evaluation import learnability
from eeg_tokenizer.evaluation.learnability import Learnability
from tests.evaluation.helpers import make_clip, noise

RATE, HOP, SIZE, STEP_UV = 64, 8, 64, 2.0


class Rounding:
    """A tokenizer whose codes are rounded samples, so that the right answers are known."""

    def __init__(self, scrambled=False):
        self.scrambled = scrambled
        config = SimpleNamespace(sampling_rate=RATE, hop_length=HOP, frame_rate=RATE / HOP)
        vectors = torch.arange(SIZE).float().expand(HOP, -1)[..., None]
        self.codec = SimpleNamespace(config=config, code_vectors=lambda: vectors)

    def encode(self, signal, **options):
        codes = (np.rint(signal / STEP_UV).astype(int) + SIZE // 2).clip(0, SIZE - 1)
        codes = codes.reshape(len(signal), -1, HOP).transpose(0, 2, 1)
        # A running sum loses nothing, as a compressor does not, and means nothing on its own.
        return SimpleNamespace(codes=codes.cumsum(axis=2) % SIZE if self.scrambled else codes)


def measure(signals, tokenizer=None, **fields):
    measured = Learnability(tokenizer or Rounding(), HOP)
    for number, signal in enumerate(signals):
        measured.add(make_clip(signal, RATE, f"{number}.edf", **fields), signal)
    return measured.summary()


def eeg(channels=2, seconds=200, seed=0):
    return 12 * noise(channels, seconds * RATE, seed=seed)


def test_samples_can_be_read_and_their_running_sums_cannot():
    plain, scrambled = measure([eeg()]), measure([eeg()], Rounding(scrambled=True))
    assert min(plain["waveform_by_band"].values()) > 0.99
    assert abs(scrambled["waveform"]) < 0.05
    # A rounded value moves with the chance of the noise's mean size over the step.
    moved = learnability.NOISE_UV * np.sqrt(2 / np.pi) / STEP_UV
    assert plain["stable"] == pytest.approx(1 - moved, abs=0.01)
    assert scrambled["stable"] < 0.1


def test_a_neighbour_predicts_the_square_of_its_correlation():
    first, other, unrelated = eeg(3)
    read = measure([np.stack([first, 0.8 * first + 0.6 * other])])
    assert read["from_neighbour"] == pytest.approx(0.64, abs=0.03)
    assert read["from_previous_frame"] < 0.01
    assert measure([np.stack([first, unrelated])])["from_neighbour"] < 0.01


def test_a_repeating_signal_is_predicted_by_its_previous_frame():
    signal = np.repeat(eeg(1, 10).reshape(-1, 1, HOP), 20, axis=1).reshape(1, -1)
    read = measure([signal])
    assert read["from_previous_frame"] > 0.8
    assert read["from_neighbour"] is None


def test_band_powers_are_read_better_than_they_are_guessed():
    gains = np.repeat(np.random.default_rng(1).uniform(0.1, 1.5, (2, 50)), 4 * RATE, axis=1)
    read = measure([eeg() * gains])
    assert read["band_power_error_db"] < 0.7 * read["band_power_spread_db"]


def test_folds_are_split_by_the_coarsest_unit():
    assert measure([eeg()])["split_by"] == "time"
    assert measure([eeg(), eeg(seed=1)], subject="same")["split_by"] == "recording"


def test_flat_windows_do_not_count_and_too_few_give_no_result():
    signal = eeg()
    signal[1] = 0
    assert measure([signal])["windows"] == 50
    assert measure([eeg(seconds=20)]) is None
    assert measure([eeg(channels=64, seconds=4)]) is None


def test_a_long_corpus_is_sampled(monkeypatch):
    monkeypatch.setattr(learnability, "_MOST_WINDOWS", 60)
    assert measure([eeg(), eeg(seed=1)])["windows"] == 60
