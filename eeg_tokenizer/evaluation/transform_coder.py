"""A classical variable-rate coder, the baseline that a learned codec has to face.

An MDCT of one-second frames, one quantizer step for each channel, and a range coder whose model
is a Gaussian for each band of each channel. The bytes hold all but the signal's shape and rate.
"""

from collections.abc import Callable

import constriction
import numpy as np
from scipy import fft, special

_BAND = 4  # coefficients that share a model
_ROUNDING = 0.4  # below one half, which widens the cheap zero bin
_STEPS_UV = 2.0 ** (np.arange(1024) / 24 - 10)
_LARGEST_LEVEL = 2**13
# Deviations of the Gaussian models, in steps. Model 0 is a band of zeros, which is not coded.
_DEVIATIONS = np.concatenate([[0], np.geomspace(0.15, 1, 14), 2 ** (np.arange(1, 40) / 3)])

_models = constriction.stream.model
_STEP_MODEL = _models.Uniform(len(_STEPS_UV))
_CHANGE_MODEL = _models.QuantizedLaplace(-len(_DEVIATIONS), len(_DEVIATIONS), 0.0, 0.9)
_LEVEL_MODEL = _models.QuantizedGaussian(-_LARGEST_LEVEL, _LARGEST_LEVEL)


def compress(signal: np.ndarray, sfreq: float, bitrate: float) -> bytes:
    """Code (channels, samples) microvolts in about `bitrate` bit/s for each channel."""
    means = signal.mean(axis=1, keepdims=True).astype("<f4")
    coefficients = _mdct(signal - means, _hop(sfreq))
    sizes = np.abs(coefficients).astype(np.float32)
    steps = _choose_steps(sizes, bitrate * signal.shape[1] / sfreq - 8 * means.itemsize)
    levels = _quantize(sizes, steps)
    models = _choose_models(levels)
    coded, deviations = _coded_levels(models, levels.shape)
    encoder = constriction.stream.queue.RangeEncoder()
    changes, sent = _model_changes(models)
    encoder.encode(steps.astype(np.int32), _STEP_MODEL)
    encoder.encode(sent.sum(axis=1, dtype=np.int32), _models.Uniform(models.shape[1] + 1))
    encoder.encode(changes[sent].astype(np.int32), _CHANGE_MODEL)
    signed = np.copysign(levels, coefficients)[coded].astype(np.int32)
    encoder.encode(signed, _LEVEL_MODEL, np.zeros_like(deviations), deviations)
    return means.tobytes() + encoder.get_compressed().astype("<u4").tobytes()


def decompress(data: bytes, shape: tuple[int, ...], sfreq: float) -> np.ndarray:
    (channels, samples), hop = shape, _hop(sfreq)
    means = np.frombuffer(data, "<f4", channels)
    words = np.frombuffer(data, "<u4", offset=means.nbytes).astype(np.uint32)
    decoder = constriction.stream.queue.RangeDecoder(words)
    steps = decoder.decode(_STEP_MODEL, channels)
    changes = np.zeros((channels, hop // _BAND), int)
    counts = decoder.decode(_models.Uniform(changes.shape[1] + 1), channels)
    sent = np.arange(changes.shape[1])[::-1] < counts[:, None]
    changes[sent] = decoder.decode(_CHANGE_MODEL, int(counts.sum()))
    levels = np.zeros((channels, -(-samples // hop), hop))
    coded, deviations = _coded_levels(changes.cumsum(axis=1)[:, ::-1], levels.shape)
    levels[coded] = decoder.decode(_LEVEL_MODEL, np.zeros_like(deviations), deviations)
    return _inverse_mdct(levels * _STEPS_UV[steps, None, None])[:, :samples] + means[:, None]


def _hop(sfreq: float) -> int:
    return _BAND * max(1, round(sfreq / _BAND))


def _mdct(signal: np.ndarray, hop: int) -> np.ndarray:
    """(channels, samples) to (channels, frames, hop); orthogonal, with a sine window."""
    padded = np.pad(signal, ((0, 0), (0, -signal.shape[1] % hop)), mode="symmetric")
    return _frame_dct(_fold(padded.reshape(len(signal), -1, hop), 1), fft.dct)


def _inverse_mdct(coefficients: np.ndarray) -> np.ndarray:
    return _fold(_frame_dct(coefficients, fft.idct), -1).reshape(len(coefficients), -1)


def _frame_dct(frames: np.ndarray, transform: Callable[..., np.ndarray]) -> np.ndarray:
    # Type IV takes a frame to be odd about its end, which for the last frame would be a jump.
    parts = [transform(frames[:, :-1], 4, norm="ortho"), transform(frames[:, -1:], 2, norm="ortho")]
    return np.concatenate(parts, axis=1)


def _fold(frames: np.ndarray, direction: int) -> np.ndarray:
    """Rotate, in place, the pairs of samples that mirror each other about a join of frames."""
    half = frames.shape[-1] // 2
    angles = np.pi / 4 * (1 + (np.arange(half) + 0.5) / half)
    own, mirrored = np.sin(angles), direction * np.cos(angles)
    before, after = frames[:, :-1, : half - 1 : -1], frames[:, 1:, :half]
    before[:], after[:] = own * before - mirrored * after, own * after + mirrored * before
    return frames


def _quantize(sizes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    scales = (1 / _STEPS_UV[steps, None, None]).astype(np.float32)
    return np.minimum(np.floor(sizes * scales + _ROUNDING), _LARGEST_LEVEL)


def _choose_steps(sizes: np.ndarray, bits: float) -> np.ndarray:
    """By bisection, each channel's finest step whose expected cost is within `bits`."""
    high = np.full(len(sizes), len(_STEPS_UV) - 1)
    low = np.minimum(np.searchsorted(_STEPS_UV, sizes.max(axis=(1, 2)) / _LARGEST_LEVEL), high)
    while (low < high).any():
        middle = (low + high) // 2
        models = _choose_models(_quantize(sizes, middle))
        cost = _ENTROPIES[models].sum(axis=1) * _BAND * sizes.shape[1]
        changes, sent = _model_changes(models)
        cost += (1.1 + 1.5 * np.abs(changes)).sum(axis=1, where=sent)  # near `_CHANGE_MODEL`'s
        fits = cost <= bits
        low, high = np.where(fits, low, np.minimum(middle + 1, high)), np.where(fits, middle, high)
    return high


def _choose_models(levels: np.ndarray) -> np.ndarray:
    """(channels, bands): the model whose mean square is nearest to that of the band's levels."""
    power = np.einsum("cfk,cfk->ck", levels, levels).reshape(len(levels), -1, _BAND).mean(axis=-1)
    return np.searchsorted(np.sqrt(_POWERS[:-1] * _POWERS[1:]), power / levels.shape[1])


def _model_changes(models: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps between models from the top band down, and which follow the leading zeros."""
    return np.diff(models[:, ::-1], prepend=0), models[:, ::-1].cumsum(axis=1) > 0


def _coded_levels(models: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Which levels of (channels, frames, hop) are coded, and the deviation of each."""
    deviations = np.broadcast_to(_DEVIATIONS[models].repeat(_BAND, axis=1)[:, None], shape)
    return deviations > 0, deviations[deviations > 0]


def _model_powers_and_entropies() -> tuple[np.ndarray, np.ndarray]:
    """The mean square and the entropy in bits of each model's rounded Gaussian."""
    powers = _DEVIATIONS**2 + 1 / 12
    entropies = np.log2(2 * np.pi * np.e * powers) / 2
    levels = np.arange(-8, 9)
    for model in np.flatnonzero(_DEVIATIONS < 1)[1:]:  # the formulas above hold for wide ones
        chances = np.diff(special.ndtr((np.append(levels, 9) - 0.5) / _DEVIATIONS[model]))
        powers[model], entropies[model] = (
            chances @ levels**2,
            special.entr(chances).sum() / np.log(2),
        )
    powers[0] = entropies[0] = 0
    return powers, entropies


_POWERS, _ENTROPIES = _model_powers_and_entropies()
