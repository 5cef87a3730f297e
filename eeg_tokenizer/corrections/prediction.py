"""Linear prediction of one channel, wholly in integers, so that every machine agrees.

A block's `rows` hold each decoded channel and then each channel's guide, in fixed point, less a
running mean, and with `REACH` zeros at either end. A channel is predicted from its own past, and
from past and future samples of its guide, of channels decoded before it, and of their guides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiled import compiled

FRACTION_BITS = 6
REACH = 32
LARGEST_COEFFICIENT = 2**23  # with rows under 2**32, sums stay within 64 bits

_MEAN_SHIFT = 5
_LARGEST_ROW = 2**32
_OWN_LAGS = range(-1, -REACH - 1, -1)
_GUIDE_LAGS = range(-8, 5)
_NEIGHBOUR_LAGS = range(-3, 2)
_NEIGHBOUR_GUIDE_LAGS = range(-1, 1)


class Quantizer(NamedTuple):
    """How a channel's prediction errors are rounded, and the range of its integers."""

    step: int  # what a residual of 1 adds
    lowest: int
    highest: int


class Predictor(NamedTuple):
    first: int  # where the running mean starts
    neighbours: list[int]  # earlier channels
    coefficients: np.ndarray  # one for each of `term_places`
    shift: int  # their fraction bits


def term_places(channel: int, neighbours: Sequence[int], num_channels: int) -> np.ndarray:
    """(terms, 2): the row and the lag that each coefficient multiplies."""
    sources = [(channel, _OWN_LAGS), (num_channels + channel, _GUIDE_LAGS)]
    for other in neighbours:
        sources += [(other, _NEIGHBOUR_LAGS), (num_channels + other, _NEIGHBOUR_GUIDE_LAGS)]
    return np.array([(row, lag) for row, lags in sources for lag in lags])


def make_rows(guides: np.ndarray) -> np.ndarray:
    """The rows of a block in which no channel is decoded yet."""
    rows = np.zeros((2 * len(guides), guides.shape[1] + 2 * REACH), np.int64)
    for row, guide in zip(rows[len(guides) :], guides, strict=True):
        fill_row(row, np.ascontiguousarray(guide), guide[0])
    return rows


def run_predictor(
    predictor: Predictor,
    rows: np.ndarray,
    channel: int,
    quantizer: Quantizer,
    given: np.ndarray,
    *,
    encoding: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the channel's row, and return its samples and residuals.

    An encoder gives the samples to follow, and a decoder the residuals.
    """
    first, neighbours, coefficients, shift = predictor
    places = term_places(channel, neighbours, len(rows) // 2)
    own = np.trim_zeros(coefficients[:REACH], "b")[::-1].copy()
    known = _weighted_sum(rows, places[REACH:], coefficients[REACH:])
    return _predict_samples(given, encoding, rows[channel], known, own, shift, first, *quantizer)


@compiled
def fill_row(row: np.ndarray, values: np.ndarray, mean: int) -> None:
    """Put fixed-point `values` into a row, less a running mean that starts at `mean`."""
    for time in range(len(values)):
        mean = _store_sample(row, time, values[time], mean)


@compiled(inline="always")
def _store_sample(row: np.ndarray, time: int, value: int, mean: int) -> int:
    row[REACH + time] = min(max(value - mean, -_LARGEST_ROW), _LARGEST_ROW)
    return mean + ((value - mean) >> _MEAN_SHIFT)


@compiled
def _weighted_sum(rows: np.ndarray, places: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    total = np.zeros(rows.shape[1] - 2 * REACH, np.int64)
    for term in range(len(places)):
        coefficient, source = coefficients[term], rows[places[term, 0], REACH + places[term, 1] :]
        if coefficient:
            for time in range(len(total)):
                total[time] += coefficient * source[time]
    return total


@compiled
def _predict_samples(
    given: np.ndarray,
    encoding: bool,
    row: np.ndarray,
    known: np.ndarray,
    own: np.ndarray,
    shift: int,
    first: int,
    step: int,
    lowest: int,
    highest: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The encoder and the decoder share this loop, so they cannot disagree."""
    samples, residuals = np.empty_like(given), np.empty_like(given)
    mean, past = first << FRACTION_BITS, row[REACH - len(own) :]
    for time in range(len(given)):
        total = known[time]
        for lag in range(len(own)):
            total += own[lag] * past[np.uint64(time + lag)]  # unsigned: numba skips a sign test
        guess = (mean + (total >> shift) + (1 << (FRACTION_BITS - 1))) >> FRACTION_BITS
        guess = min(max(guess, lowest), highest)
        residuals[time] = (given[time] - guess + step // 2) // step if encoding else given[time]
        samples[time] = min(max(guess + residuals[time] * step, lowest), highest)
        mean = _store_sample(row, time, samples[time] << FRACTION_BITS, mean)
    return samples, residuals
