"""The slow baseline of a signal, which a high-pass subtracts.

The signal is averaged onto a coarse grid of knots, a line is fitted around each knot under a
Blackman window, and the fitted values are interpolated back. On ordinary EEG this is a symmetric
FIR filter. Unlike one, it follows offset and drift right up to the edges, skips missing samples,
ignores pops and the far side of a large jump, and takes a step at its very sample, so none of
those rings.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_REACH = 9  # knots on either side
_WINDOW = np.blackman(2 * _REACH + 3)[1:-1]
_LAGS = np.arange(-_REACH, _REACH + 1.0)
_HALF_GAIN = 1.15 / (2 * _REACH + 2)  # cycles per knot at which the window passes half
_SMALLEST_JUMP_UV = 200.0
_JUMP_IN_DEVIATIONS = 10.0
# Keeps the trend of a segment too short to tell drift from signal.
_SLOPE_RIDGE = 0.03
_WILD_UV = 2000.0  # a pop or step of this size is beyond any brain or blink
_POP_WEIGHT = 1e-6  # not 0, for a segment that is all pops


def knot_spacing(cutoff_hz: float, sfreq: float) -> int:
    return max(1, round(_HALF_GAIN * sfreq / cutoff_hz))


def baseline_margin(spacing: int) -> int:
    """Samples further from a cut than this have the baseline of the uncut signal."""
    return (_REACH + 6) * spacing


def baseline(signal: np.ndarray, spacing: int, present: np.ndarray | None = None) -> np.ndarray:
    """The baseline of (channels, samples), from those samples that are `present`."""
    length = signal.shape[1]
    ramp = np.arange(spacing) / spacing
    hats = np.stack([1 - ramp, ramp])
    if present is None:
        counted = np.ones((1, length))
    else:
        counted, signal = present.astype(float), np.where(present, signal, 0)
    mass = _onto_knots(counted, hats)
    divisor = np.where(mass > 0, mass, 1)
    levels = _onto_knots(signal, hats) / divisor
    # Beside an edge or a hole, a knot's samples lie to one side of it.
    centres = _onto_knots(counted * (np.arange(length) / spacing), hats) / divisor
    shifts = np.where(mass > 0, centres - np.arange(mass.shape[1]), 0)
    weights = mass / spacing
    if np.ptp(signal, axis=1).max() > _WILD_UV:
        weights = weights * np.where(_beside_pops(signal, spacing), _POP_WEIGHT, 1)
    fitted = _fit_lines(levels, weights, shifts)
    ends = np.stack([fitted[:, :-1], fitted[:, 1:]], axis=-1)
    level = (ends @ hats).reshape(len(signal), -1)[:, :length]
    counted = np.broadcast_to(counted, signal.shape)
    for row, knot in _steps(fitted):
        span = np.s_[row, (knot - 1) * spacing : (knot + 2) * spacing]
        sides = _carried_across(fitted[row, knot - 2 : knot + 4], spacing)
        level[span] = _sharpened(level[span], sides, signal[span], counted[span])
    return level


def _onto_knots(values: np.ndarray, hats: np.ndarray) -> np.ndarray:
    """Triangle-weighted sums, which alias far less than those of plain blocks."""
    spacing = hats.shape[1]
    whole, rest = divmod(values.shape[1], spacing)
    sums = np.zeros((len(values), whole + 1 + bool(rest)))
    halves = values[:, : whole * spacing].reshape(len(values), whole, spacing) @ hats.T
    sums[:, :whole] += halves[..., 0]
    sums[:, 1 : whole + 1] += halves[..., 1]
    if rest:
        sums[:, whole:] += values[:, -rest:] @ hats[:, :rest].T
    return sums


def _beside_pops(signal: np.ndarray, spacing: int) -> np.ndarray:
    """The knots at the ends of an interval whose range is wild, unlike that of one beside it."""
    starts = np.arange(0, signal.shape[1], spacing)
    ranges = np.maximum.reduceat(signal, starts, 1) - np.minimum.reduceat(signal, starts, 1)
    beside = np.pad(ranges, ((0, 0), (1, 1)), "edge")
    calmer = np.minimum(beside[:, :-2], beside[:, 2:])
    wild = ranges > np.maximum(_JUMP_IN_DEVIATIONS * calmer, _WILD_UV)
    wild = np.pad(wild, ((0, 0), (1, 1)))
    return wild[:, :-1] | wild[:, 1:]


def _fit_lines(levels: np.ndarray, mass: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each knot's value on the weighted line through its neighbours."""
    steps = np.abs(np.diff(levels, axis=1, append=levels[:, -1:]))
    # Only a window over which the level travels far enough can hold a jump.
    suspect = _around(steps) @ np.ones(len(_WINDOW)) > _SMALLEST_JUMP_UV
    lags, levels = _around(shifts) + _LAGS, _around(levels)
    weights = _around(mass) * _WINDOW
    fitted = np.einsum("ckl,ckl->ck", *np.broadcast_arrays(_line_taps(weights, lags), levels))
    if suspect.any():
        weights, lags = (np.broadcast_to(v, levels.shape)[suspect] for v in (weights, lags))
        levels = levels[suspect]
        weights = weights * _on_the_same_side(levels, weights > 0)
        fitted[suspect] = (_line_taps(weights, lags) * levels).sum(axis=-1)
    return fitted


def _around(values: np.ndarray) -> np.ndarray:
    return sliding_window_view(np.pad(values, ((0, 0), (_REACH, _REACH))), len(_WINDOW), axis=1)


def _line_taps(weights: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The taps that give a weighted least-squares line's value at lag 0."""
    weights = weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-30)
    mean = (weights * lags).sum(axis=-1, keepdims=True)
    spread = (weights * (lags - mean) ** 2).sum(axis=-1, keepdims=True)
    return weights * (1 - mean * (lags - mean) / (spread + _SLOPE_RIDGE))


def _on_the_same_side(levels: np.ndarray, present: np.ndarray) -> np.ndarray:
    """1 for levels near their window's median, falling to 0 for those beyond a jump or in a pop."""
    distance = np.abs(levels - _median(levels, present))
    # Neighbouring knots, unlike distant ones, differ little even when a jump halves the window.
    deviation = _median(np.abs(np.diff(levels)), present[:, 1:] & present[:, :-1])
    limit = np.maximum(_JUMP_IN_DEVIATIONS * deviation, _SMALLEST_JUMP_UV)
    return np.clip(2 - distance / limit, 0, 1)


def _median(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each row's lower median among the values present, or 0."""
    count = present.sum(axis=1, keepdims=True)
    ordered = np.sort(np.where(present, values, np.inf), axis=1)
    return np.where(count > 0, np.take_along_axis(ordered, (count - 1) // 2, axis=1), 0)


def _steps(fitted: np.ndarray) -> list[tuple[int, int]]:
    """The channel and first knot of the steepest of each three intervals that may hold a step."""
    rises = np.abs(np.diff(fitted))
    steepest = (rises[:, 2:-2] > rises[:, 1:-3]) & (rises[:, 2:-2] >= rises[:, 3:-1])
    found = np.argwhere(steepest & (np.abs(fitted[:, 4:-1] - fitted[:, 1:-4]) > _WILD_UV))
    return [(row, knot + 2) for row, knot in found.tolist()]


def _carried_across(knots: np.ndarray, spacing: int) -> np.ndarray:
    """(2, samples): the lines through the outer pairs of six knots, over the intervals between."""
    ramp = np.arange(3 * spacing) / spacing
    before = knots[1] + (knots[1] - knots[0]) * ramp
    after = knots[4] + (knots[5] - knots[4]) * (ramp - 3)
    return np.stack([before, after])


def _sharpened(
    level: np.ndarray, sides: np.ndarray, signal: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Each sample's nearer side, if that fits far better than `level`, as it does at a step."""
    sides = sides[:, : len(signal)]
    nearer = np.choose(np.abs(sides - signal).argmin(axis=0), sides)
    sharp, smooth = (np.abs(signal - line) @ counted for line in (nearer, level))
    return nearer if 4 * sharp < smooth else level
