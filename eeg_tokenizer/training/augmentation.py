"""Cutting an example from a stretch of EEG, and varying it as people and devices vary."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..evaluation.metrics import FLAT_UV
from ..mains import MAINS_HZ
from .recipe import Augmentation

NO_AUGMENTATION = Augmentation(rms_uv=None, polarity=False, speed=None, lowpass_hz=None, tilt=None)

_TILT_CORNER_HZ = 2.0
_LOWPASS_ORDERS = (2, 12)
_FAULT_UV = (20.0, 1000.0)  # the peak of mains or of a pop
_POP_SECONDS = (0.05, 2.0)  # in which a pop decays to 1/e
_FAULT_GAINS = (2.0, 30.0)


def draw_example(
    signal: np.ndarray, size: int, rate: float, settings: Augmentation, rng: np.random.Generator
) -> np.ndarray:
    """Cut (channels, size) from (channels, samples) microvolts, and vary all channels alike."""

    def chosen() -> bool:
        return rng.random() < settings.share

    length, response = size, np.ones(size, np.float32)
    freqs = np.arange(size, dtype=np.float32) * (rate / (2 * size))
    if settings.speed and chosen():
        length = fft.next_fast_len(math.ceil(size * _log_uniform(settings.speed, rng)))
    if settings.lowpass_hz and chosen():
        above = freqs.astype(float) / _log_uniform(settings.lowpass_hz, rng)
        response /= np.sqrt(1 + above ** (2 * rng.uniform(*_LOWPASS_ORDERS)))
    if settings.tilt and chosen():
        response *= (1 + freqs / _TILT_CORNER_HZ) ** rng.uniform(settings.tilt[0], settings.tilt[1])

    example = _crop(signal, length, rng)
    if length != size or (response != 1).any():
        # The cosine transform mirrors the ends, so resampling and filtering do not ring there.
        spectrum = fft.dct(example, norm="forward")[:, :size]
        example = fft.idct(spectrum * response[: spectrum.shape[1]], n=size, norm="forward")
    if settings.rms_uv:
        typical = rng.random() < settings.typical_share
        wanted = _log_uniform(settings.typical_rms_uv if typical else settings.rms_uv, rng)
        offset = example.mean(axis=1, keepdims=True)
        rms = float((example - offset).std())
        gain = wanted / rms if rms > FLAT_UV else 1.0
        example = gain * (example - offset) + min(gain, 1.0) * offset
    if settings.fault_share and len(example) > 1 and rng.random() < settings.fault_share:
        example = _with_fault(example, rate, rng)
    return -example if settings.polarity and rng.random() < 0.5 else example


def _with_fault(example: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A copy in which one channel has mains, an electrode pop, no signal or the wrong gain."""
    example, seconds = example.copy(), np.arange(example.shape[1]) / rate
    channel = example[rng.integers(len(example))]
    match rng.choice(["mains", "pop", "flat", "gain"]):
        case "mains":
            cycles = rng.choice(MAINS_HZ) * seconds + rng.random()
            channel += _log_uniform(_FAULT_UV, rng) * np.sin(2 * np.pi * cycles)
        case "pop":
            after = channel[rng.integers(len(channel)) :]
            decay = np.exp(-seconds[: len(after)] / _log_uniform(_POP_SECONDS, rng))
            after += _log_uniform(_FAULT_UV, rng) * decay
        case "flat":
            channel *= 0
        case "gain":
            channel *= _log_uniform(_FAULT_GAINS, rng)
    return example


def _crop(signal: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    if (spare := signal.shape[1] - length) < 0:
        return np.pad(signal, ((0, 0), (0, -spare)), mode="symmetric")
    start = rng.integers(spare + 1)
    return signal[:, start : start + length]


def _log_uniform(bounds: Sequence[float], rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1])))
