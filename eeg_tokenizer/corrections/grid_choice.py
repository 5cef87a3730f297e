"""A first pass over a recording, which finds each channel's cheapest grid that keeps the bound."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from ..recordings.recording import Calibration, Header
from ..recordings.writers.edf_numbers import gain_and_offset, number_field
from .grids import PITCH_SCALE, FloatGrid, Grid, SparseGrid

FLOAT_ROUNDING = 2.0**-44  # of a channel's peak: more than float64 loses in changing units

_FINE_STEP = 15  # on a grid of our own, so that predictions are finer than residuals
_LARGEST_INTEGER = 2**40
_LARGEST_STEP = 2**25
_MOST_LEVELS = 2**16
_MOST_LEVELS_IN_ALL = 2**23
_FLOAT_CELL_BITS = 22


def choose_grids(header: Header, blocks: Iterable[np.ndarray], bound: float) -> list[Grid]:
    """A grid for each channel of (channels, samples) blocks of finite microvolts."""
    count = len(header.ch_names)
    channels = [
        _ChannelValues(min(_MOST_LEVELS, _MOST_LEVELS_IN_ALL // count)) for _ in range(count)
    ]
    for block in blocks:
        for channel, row in zip(channels, block, strict=True):
            channel.add(row)
    return [
        channel.best_grid(bound, calibration, header.num_samples)
        for channel, calibration in zip_longest(channels, header.calibrations or [])
    ]


class _ChannelValues:
    """The range of one channel's samples, and the distinct levels that they take."""

    def __init__(self, most_levels: int) -> None:
        self._most_levels = most_levels
        self._low, self._high = math.inf, -math.inf
        self._levels: np.ndarray | None = np.empty(0)  # None once there are too many
        self._float32_units = [1.0, 1e6]  # those in which all samples so far are float32

    def add(self, row: np.ndarray) -> None:
        self._low, self._high = min(self._low, float(row.min())), max(self._high, float(row.max()))
        if self._levels is not None:
            levels = np.union1d(self._levels, row)
            self._levels = levels if len(levels) <= self._most_levels else None
        self._float32_units = [unit for unit in self._float32_units if _is_float32(row / unit)]

    def best_grid(self, bound: float, calibration: Calibration | None, num_samples: int) -> Grid:
        exact = (calibration and self._file_grid(calibration, 0)) or self._converter_grid()
        exact = exact and (self._sparse_grid(exact, num_samples) or exact)
        if exact and exact.spacing > 2 * bound:
            return exact
        if calibration and (grid := self._file_grid(calibration, bound)):
            return grid
        gain = 2 * bound / _FINE_STEP
        if self._peak < gain * _LARGEST_INTEGER:
            return self._with_range(Grid(gain=gain, offset=0.0, step=_FINE_STEP))
        return exact or self._float_grid()

    @property
    def _peak(self) -> float:
        return max(-self._low, self._high)

    def _with_range(self, grid: Grid) -> Grid:
        ends = grid.to_integers(np.array([self._low, self._high]))
        return replace(grid, lowest=int(ends.min()), highest=int(ends.max()))

    def _file_grid(self, calibration: Calibration, bound: float) -> Grid | None:
        """The file's own grid, so that an EDF holds the result without further rounding."""
        digital_min, digital_max, physical_min, physical_max, unit = calibration
        if digital_min == digital_max or physical_min == physical_max:
            return None
        gain = gain_and_offset(calibration)[0]
        step = 1 + int(min(2 * bound / abs(gain), _LARGEST_STEP))
        if step % 2 == 0:
            # The middle of an even step lies between two of the file's levels.
            low, high = (round(end - gain / unit / 2, 12) for end in (physical_min, physical_max))
            if number_field(low) and number_field(high) and abs(gain / unit) > 1e-6:
                calibration = calibration._replace(physical_min=low, physical_max=high)
            else:
                step -= 1
        gain, offset = gain_and_offset(calibration)
        return self._with_range(Grid(gain=gain, offset=offset, step=step, calibration=calibration))

    def _converter_grid(self) -> Grid | None:
        """The grid that the samples lie on, as a converter's do, found by Euclid's algorithm."""
        if self._low == self._high:
            return Grid(gain=1.0, offset=self._low)
        if self._levels is None or self._peak > 1e100:
            return None
        distances, span = np.diff(self._levels), self._high - self._low
        gain = distances.min()
        while span < gain * 2**31 and gain > 1e-100:
            multiples = np.rint(distances / gain)
            rests = np.abs(distances - multiples * gain)
            if (rests < 1e-4 * gain).all():
                highest = int(multiples.sum())
                grid = Grid(gain=span / highest, offset=self._low, highest=highest)
                misses = np.abs(grid.to_microvolts(grid.to_integers(self._levels)) - self._levels)
                return grid if misses.max() <= FLOAT_ROUNDING * self._peak else None
            gain = rests[rests >= 1e-4 * gain].min()
        return None

    def _sparse_grid(self, grid: Grid, num_samples: int) -> SparseGrid | None:
        # Levels that seldom repeat, or that often touch, are sparse only by chance.
        if self._levels is None or not 1 < len(self._levels) <= num_samples / 2:
            return None
        levels = np.unique(grid.to_integers(self._levels))
        distances = np.diff(levels)
        if not len(distances) or np.quantile(distances, 0.1) < 2:
            return None
        usual = distances[distances <= np.median(distances) + 1].mean()
        return SparseGrid(**vars(grid), levels=levels, pitch=round(usual * PITCH_SCALE))

    def _float_grid(self) -> Grid:
        size, unit = (4, self._float32_units[0]) if self._float32_units else (8, 1.0)
        gain = 2.0 ** max(math.frexp(self._peak / unit)[1] - _FLOAT_CELL_BITS, -100)
        return self._with_range(FloatGrid(gain=gain, offset=0.0, float_bytes=size, unit=unit))


def _is_float32(values: np.ndarray) -> bool:
    sizes = np.abs(values)
    if sizes.max() > 1e37:
        return False
    return bool((np.abs(sizes.astype(np.float32) - sizes) <= FLOAT_ROUNDING / 2 * sizes).all())
