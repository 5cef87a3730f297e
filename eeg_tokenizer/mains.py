"""Estimating mains hum at the end of a signal.

A filter keeps hum out of the EEG's frequencies everywhere but at the ends, where the hum stops
abruptly and so spreads over all of them. Knowing the hum there lets it be continued or faded out.
"""

from functools import lru_cache

import numpy as np

MAINS_HZ = (50.0, 60.0)
FIT_SECONDS = 0.5

_SHORTEST_FIT_SECONDS = 0.2  # less cannot tell hum from EEG
_NYQUIST_MARGIN_HZ = 2.0


def fitted_hum(samples: np.ndarray, rate: float, extra: int = 0) -> np.ndarray:
    """The hum in (..., samples), running on for `extra` samples beyond them."""
    length = samples.shape[-1]
    return samples @ _fitting_matrix(rate, length) @ _waves(rate, length + extra).T


def _waves(rate: float, length: int) -> np.ndarray:
    """(samples, waves), of which hum is a sum."""
    frequencies = np.array([hz for hz in MAINS_HZ if hz < rate / 2 - _NYQUIST_MARGIN_HZ])
    seconds = np.arange(length)[:, None] / rate
    angles = 2 * np.pi * frequencies * seconds
    steady = np.hstack([np.cos(angles), np.sin(angles)])
    # Amplitudes may curve, since the power grid's frequency wanders by up to a tenth of a hertz.
    return np.hstack([steady, steady * seconds, steady * seconds**2])


@lru_cache(16)
def _fitting_matrix(rate: float, length: int) -> np.ndarray:
    """(samples, waves): takes samples to the amplitudes of `_waves`, by least squares."""
    waves = _waves(rate, length)
    if length < _SHORTEST_FIT_SECONDS * rate:
        return np.zeros_like(waves)
    places = (np.arange(length) + 0.5) / length
    # A parabola is fitted too, so that an offset or a slow wave is not taken for hum.
    basis, taper = np.hstack([np.vander(places, 3), waves]), np.sin(np.pi * places)
    return (np.linalg.pinv(basis * taper[:, None]) * taper)[3:].T
