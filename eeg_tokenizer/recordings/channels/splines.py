"""Estimating the potential between electrodes by spherical splines (Perrin et al. 1989).

The stiffness, the number of terms and the smoothing are those of MNE's `interpolate_bads`.
"""

import numpy as np
from numpy.polynomial.legendre import legval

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


class Spline:
    """Estimates the signal at `wanted` from that at `known`, both (electrodes, 3) directions."""

    def __init__(self, known: np.ndarray, wanted: np.ndarray) -> None:
        self._degrees = np.degrees(np.arccos(np.clip(wanted @ known.T, -1, 1)))
        self._among_known = legval(known @ known.T, _LEGENDRE_WEIGHTS)
        self._to_wanted = legval(wanted @ known.T, _LEGENDRE_WEIGHTS)
        self._usual_weights = self._weights(np.ones(len(known), bool))

    @property
    def too_far(self) -> np.ndarray:
        """(wanted,): which have too few known electrodes near them."""
        return self._lacks_neighbours(self._degrees)

    def estimate(self, signal: np.ndarray, present: np.ndarray) -> np.ndarray:
        """(known, samples) to (wanted, samples), each sample from the electrodes present in it."""
        if present.all():
            return self._usual_weights @ signal
        estimate = self._usual_weights @ np.where(present, signal, 0)
        damaged = np.flatnonzero(~present.all(axis=0))
        _, pattern = np.unique(np.packbits(present[:, damaged], 0), axis=1, return_inverse=True)
        order = np.argsort(pattern)
        for samples in np.split(damaged[order], np.flatnonzero(np.diff(pattern[order])) + 1):
            rows = present[:, samples[0]]
            estimate[:, samples] = self._weights(rows) @ signal[np.ix_(rows, samples)]
            estimate[np.ix_(self._lacks_neighbours(self._degrees[:, rows]), samples)] = np.nan
        return estimate

    def _weights(self, rows: np.ndarray) -> np.ndarray:
        """(wanted, chosen rows). Each row sums to 1, so a common reference passes through."""
        count = int(rows.sum())
        if not count:
            return np.zeros((len(self._to_wanted), 0))
        system = np.ones((count + 1, count + 1))
        system[:-1, :-1] = self._among_known[np.ix_(rows, rows)] + _SMOOTHING * np.eye(count)
        system[-1, -1] = 0
        targets = np.pad(self._to_wanted[:, rows], ((0, 0), (0, 1)), constant_values=1)
        return np.linalg.solve(system, targets.T)[:-1].T

    @staticmethod
    def _lacks_neighbours(degrees: np.ndarray) -> np.ndarray:
        lacks = [(degrees <= angle).sum(axis=1) < count for count, angle in NEEDED_NEIGHBOURS]
        return np.any(lacks, axis=0)
