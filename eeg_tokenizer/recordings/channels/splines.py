"""Estimating the potential between electrodes by spherical splines (Perrin et al. 1989).

The stiffness, the number of terms and the smoothing are those of MNE's `interpolate_bads`.
Electrodes are given by their `directions`.
"""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legval

from ..recording import is_present

HEAD_CENTRE = np.array([0.0, 0.015, 0.039])  # metres; of the sphere that fits the 10-05 system
# How many electrodes an estimate needs within how many degrees. In the 10-20 system, neighbours
# are 30 to 50 degrees apart.
NEEDED_NEIGHBOURS = ((1, 50.0), (3, 75.0))

_ORDERS = np.arange(1.0, 51)
_LEGENDRE_WEIGHTS = np.append(0, (2 * _ORDERS + 1) / (_ORDERS * (_ORDERS + 1)) ** 4 / (4 * np.pi))
_SMOOTHING = 1e-5
_HEAD_RADII = (0.04, 0.15)  # metres


def directions(positions: np.ndarray, centre: np.ndarray = HEAD_CENTRE) -> np.ndarray:
    """(electrodes, 3) metres as unit vectors from the centre of the head."""
    offsets = positions - centre
    return offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-9)


def fit_centre(positions: np.ndarray) -> np.ndarray:
    """The centre of the sphere through measured positions, if that could be a head."""
    design = np.column_stack([2 * positions, np.ones(len(positions))])
    solution, _, rank, _ = np.linalg.lstsq(design, (positions**2).sum(axis=1))
    radius = np.linalg.norm(positions - solution[:3], axis=1).mean()
    return solution[:3] if rank == 4 and _HEAD_RADII[0] < radius < _HEAD_RADII[1] else HEAD_CENTRE


def lacks_neighbours(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(wanted,): which have too few known electrodes near them to be estimated."""
    degrees = np.degrees(np.arccos(np.clip(wanted @ known.T, -1, 1)))
    return np.any([(degrees <= angle).sum(axis=1) < n for n, angle in NEEDED_NEIGHBOURS], axis=0)


def spline_estimator(known: np.ndarray, wanted: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from (known, samples) to (wanted, samples), which works around missing samples."""
    # A last row and column make each estimate's weights sum to 1, so a reference passes through.
    system = legval(known @ known.T, _LEGENDRE_WEIGHTS) + _SMOOTHING * np.eye(len(known))
    system = np.pad(system, (0, 1), constant_values=1)
    system[-1, -1] = 0
    targets = legval(known @ wanted.T, _LEGENDRE_WEIGHTS)
    targets = np.vstack([targets, np.ones(len(wanted))])

    @lru_cache(maxsize=256)
    def weights(present: tuple[bool, ...]) -> np.ndarray:
        """(wanted, known), with NaN for an estimate that these electrodes cannot give."""
        rows, solution = np.array([*present, True]), np.zeros_like(targets)
        if any(present):
            solution[rows] = np.linalg.solve(system[np.ix_(rows, rows)], targets[rows])
        return np.where(lacks_neighbours(known[rows[:-1]], wanted), np.nan, solution[:-1]).T

    def estimate(signal: np.ndarray) -> np.ndarray:
        present = is_present(signal)
        signal = np.where(present, signal, 0)
        changes = np.flatnonzero(np.diff(present).any(axis=0)) + 1
        runs = pairwise([0, *changes, signal.shape[1]])
        return np.hstack([weights(tuple(present[:, a])) @ signal[:, a:b] for a, b in runs])

    return estimate
