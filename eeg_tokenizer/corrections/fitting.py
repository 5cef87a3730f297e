"""Choosing a block's predictors. Only the encoder does this, so floating point is safe here."""

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import uniform_filter1d

from ..compiled import compiled
from .prediction import (
    FRACTION_BITS,
    LARGEST_COEFFICIENT,
    REACH,
    Predictor,
    Quantizer,
    fill_row,
    run_predictor,
    term_places,
)

MOST_NEIGHBOURS = 8
LARGEST_SHIFT = LARGEST_COEFFICIENT.bit_length()

_BITS_PER_TERM = 7.0  # what a term must save to be worth storing
_BITS_PER_NEIGHBOUR = 30.0
_MOST_FITTED_SAMPLES = 4096
_SIZE_WINDOW = 33
_MOST_ROUNDS = 6


def choose_neighbours(targets: np.ndarray) -> list[list[int]]:
    """For each of (channels, samples), the earlier channels that best explain its changes."""
    changes = np.diff(targets, axis=1, prepend=targets[:, :1]).astype(float)
    limits = 4 * np.abs(changes).mean(axis=1, keepdims=True)
    changes = np.clip(changes, -limits, limits)
    gram, count = changes @ changes.T, changes.shape[1]
    return [
        _select_variables(gram[: n + 1, : n + 1], count, _BITS_PER_NEIGHBOUR, MOST_NEIGHBOURS)[0]
        for n in range(len(targets))
    ]


def fit_predictor(
    rows: np.ndarray,
    channel: int,
    neighbours: list[int],
    target: np.ndarray,
    quantizer: Quantizer,
) -> tuple[Predictor, np.ndarray, np.ndarray]:
    """A predictor, with the samples and residuals that it gives. It fills the channel's row.

    The decoded past that it predicts from depends on the predictor. So the first round uses the
    target plus noise as that past, and each later round adds the past that the last one gave.
    """
    first, count = int(target[0]), len(target)
    places = term_places(channel, neighbours, len(rows) // 2)
    fill_row(rows[channel], target << FRACTION_BITS, first << FRACTION_BITS)
    changes = np.diff(target, prepend=first) / quantizer.step
    gram = _gram_matrix(rows, channel, places, np.zeros_like(target), changes)
    gram[range(REACH), range(REACH)] += (quantizer.step**2 - 1) / 12 * 4**FRACTION_BITS
    trials: list[tuple[float, Predictor, np.ndarray, np.ndarray]] = []
    while True:
        predictor = Predictor(first, neighbours, *_solve_in_integers(gram, count))
        samples, residuals = run_predictor(
            predictor, rows, channel, quantizer, target, encoding=True
        )
        bits = 2 * float(np.log2(1 + np.abs(residuals), dtype=np.float32).sum())  # roughly
        change = abs(bits - trials[-1][0]) if trials else math.inf
        settled = change < min(max(bits, count / 10), count) / 10
        trials.append((bits, predictor, samples, residuals))
        if settled or len(trials) == _MOST_ROUNDS or not bits:
            break
        latest = _gram_matrix(rows, channel, places, target - samples, residuals)
        gram = latest if quantizer.step == 1 else gram + latest
    # Feedback can make a predictor oscillate, so the last is not always the best.
    _, predictor, samples, residuals = min(trials, key=lambda trial: trial[0])
    fill_row(rows[channel], samples << FRACTION_BITS, first << FRACTION_BITS)
    return predictor, samples, residuals


def _gram_matrix(
    rows: np.ndarray, channel: int, places: np.ndarray, misses: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Mean products of the terms and, last, of the target, which is the row plus `misses`."""
    count = len(misses)
    stride = -(-count // _MOST_FITTED_SAMPLES)
    # Weighting by the residuals' local size keeps artefacts from dominating the fit.
    sizes = uniform_filter1d(np.minimum(np.abs(residuals), 1e6), _SIZE_WINDOW)
    if count > 8 * REACH:
        sizes[:REACH] = sizes[-REACH:] = np.inf  # there the terms reach into the padding
    weights = 1 / (sizes[::stride] + 0.3)
    weights /= np.linalg.norm(weights)
    design = np.empty((len(places) + 1, len(weights)))
    _fill_design(design, rows, places, stride, weights)
    design[-1] = (rows[channel, REACH:-REACH] + (misses << FRACTION_BITS))[::stride] * weights
    return design @ design.T


@compiled
def _fill_design(
    design: np.ndarray, rows: np.ndarray, places: np.ndarray, stride: int, weights: np.ndarray
) -> None:
    for term in range(len(places)):
        source = rows[places[term, 0], REACH + places[term, 1] :: stride]
        for time in range(len(weights)):
            design[term, time] = source[time] * weights[time]


def _solve_in_integers(gram: np.ndarray, count: int) -> tuple[np.ndarray, int]:
    """Integer coefficients that predict the last variable from the others, and their shift."""
    coefficients = np.zeros(len(gram) - 1, np.int64)
    chosen, factor, unexplained = _select_variables(gram, count, _BITS_PER_TERM, len(gram) - 1)
    if not chosen:
        return coefficients, 0
    triangle, projections = factor[:, chosen], factor[:, -1]
    # At this precision, one more bit on each coefficient would save about one bit of residuals.
    sharpness = np.mean(triangle.diagonal() ** 2) * count / unexplained
    room = LARGEST_COEFFICIENT / (1 + np.abs(solve_triangular(triangle, projections)).max())
    shift = max(min(round(math.log2(sharpness / 12) / 2), int(math.log2(room))), 0)
    rounded = np.zeros(len(chosen))
    for n in reversed(range(len(chosen))):  # each makes up for the rounding of those before
        ideal = (projections[n] * 2**shift - triangle[n] @ rounded) / triangle[n, n]
        rounded[n] = min(max(round(ideal), -LARGEST_COEFFICIENT), LARGEST_COEFFICIENT)
    coefficients[chosen] = rounded
    return coefficients, shift


def _select_variables(
    gram: np.ndarray, count: int, price: float, most: int
) -> tuple[list[int], np.ndarray, float]:
    """Greedily pick variables that explain the last, while each saves `price` bits.

    Returns them, their rows of the Cholesky factor, and the energy left unexplained.
    """
    chosen: list[int] = []
    factor = np.zeros((most, len(gram)))
    energies, shared = gram.diagonal().copy(), gram[-1].copy()
    floors = 1e-12 * energies + 1e-9
    least_share = 1 - 2 ** (-2 * price / count)
    while len(chosen) < min(most, len(gram) - 1) and energies[-1] > floors[-1]:
        gains = (shared**2 / np.where(energies > floors, energies, np.inf))[:-1]
        best = int(gains.argmax())
        if gains[best] <= least_share * energies[-1]:
            break
        line = (gram[best] - factor[:, best] @ factor) / math.sqrt(energies[best])
        factor[len(chosen)] = line
        chosen.append(best)
        energies -= line**2
        shared -= line * line[-1]
        energies[best] = 0
    return chosen, factor[: len(chosen)], max(energies[-1], floors[-1])
