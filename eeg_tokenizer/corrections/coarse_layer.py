"""A coarse first layer, for signals that are smooth at the scale of the bound.

There most residuals round to zero, so a predictor gets little feedback and drifts. It costs fewer
bits to code a decimated copy, interpolate it, and add details where that is too far off.
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import resample_poly

from .prediction import Quantizer

STRIDES = (4, 5, 6, 8, 10, 12, 16, 24, 32)

_LAGRANGE_NODES = range(-3, 5)
_WEIGHT_BITS = 14
_PASSBAND = 0.45  # cycles per sample of the coarse layer
_LARGEST_DETAIL = 0.06  # the RMS that the coarse layer may leave out, in steps
_FEWEST_COARSE_SAMPLES = 64
_COARSE_STEP_SHARE = 0.7


def choose_stride(targets: np.ndarray, quantizers: list[Quantizer]) -> int:
    """The widest decimation of (channels, samples) that leaves little out, or 1 for none."""
    steps = _as_columns(quantizers)[0, :, 0]
    count = targets.shape[1]
    if steps.max() == 1 or count < _FEWEST_COARSE_SAMPLES * STRIDES[0]:
        return 1
    window = np.hanning(count)
    spectra = np.fft.rfft((targets - targets.mean(axis=1, keepdims=True)) * window)
    energy_above = np.cumsum(np.abs(spectra[:, ::-1]) ** 2, axis=1)[:, ::-1]
    power_above = energy_above * 2 / (count * window @ window)
    for stride in reversed(STRIDES):
        detail = np.sqrt(power_above[:, int(count * _PASSBAND / stride)]) / steps
        is_smooth = np.minimum(detail, 0.5).mean() < _LARGEST_DETAIL
        if is_smooth and count >= _FEWEST_COARSE_SAMPLES * stride:
            return stride
    return 1


def finer_quantizers(quantizers: list[Quantizer]) -> list[Quantizer]:
    """Finer steps, so that the coarse layer's error leaves room for the detail."""
    return [each._replace(step=max(1, int(each.step * _COARSE_STEP_SHARE))) for each in quantizers]


def find_details(
    targets: np.ndarray, smooth: np.ndarray, quantizers: list[Quantizer]
) -> np.ndarray:
    """The steps, mostly none, that bring the interpolated layer within the bound."""
    steps, _, _ = _as_columns(quantizers)
    return (targets - smooth + steps // 2) // steps


def add_details(smooth: np.ndarray, details: np.ndarray, quantizers: list[Quantizer]) -> np.ndarray:
    steps, lowest, highest = _as_columns(quantizers)
    return np.clip(smooth + details * steps, lowest, highest)


def _as_columns(quantizers: list[Quantizer]) -> np.ndarray:
    """(3, channels, 1): the steps, the lowest integers and the highest."""
    return np.array(quantizers).T[..., None]


def decimate(targets: np.ndarray, stride: int) -> np.ndarray:
    first = targets[:, :1]
    smooth = resample_poly((targets - first).astype(float), 1, stride, axis=1, padtype="edge")
    return np.rint(smooth).astype(np.int64) + first


def interpolate(coarse: np.ndarray, stride: int, count: int) -> np.ndarray:
    """(channels, count) samples, by integer arithmetic alone."""
    padded = np.pad(coarse, ((0, 0), (-_LAGRANGE_NODES[0], _LAGRANGE_NODES[-1])), "edge")
    sums = sliding_window_view(padded, len(_LAGRANGE_NODES), axis=1) @ _lagrange_weights(stride)
    return (sums.reshape(len(coarse), -1)[:, :count] + 2 ** (_WEIGHT_BITS - 1)) >> _WEIGHT_BITS


@cache
def _lagrange_weights(stride: int) -> np.ndarray:
    """(nodes, phases)."""

    def weight(node: int, place: Fraction) -> int:
        others = (other for other in _LAGRANGE_NODES if other != node)
        return round(2**_WEIGHT_BITS * math.prod((place - n) / (node - n) for n in others))

    weights = np.array(
        [[weight(n, Fraction(p, stride)) for p in range(stride)] for n in _LAGRANGE_NODES]
    )
    # Each phase's weights sum to one, so that an offset passes unchanged.
    weights[_LAGRANGE_NODES.index(0)] += 2**_WEIGHT_BITS - weights.sum(axis=0)
    return weights
