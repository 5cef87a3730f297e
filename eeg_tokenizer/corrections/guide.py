"""The codec's reconstruction as integers that are the same on every machine.

Its last bits differ between machines, so plain rounding would now and then fall the other way.
Here a rounding step is divided into 128 cells. A group of 127 samples leaves at least one cell
empty, and the encoder puts the group's rounding boundary in the middle of that one. Any sample may
then move by half a cell and still round alike.
"""

from collections.abc import Sequence

import numpy as np

from .entropy import Kind, Reader, Writer
from .grids import Grid
from .prediction import FRACTION_BITS

_CELL_BITS = 7
_CELLS = 2**_CELL_BITS
_GROUP = _CELLS - 1
_GROUPS_PER_SPAN = 8  # which share one step
_STEPS_PER_PEAK = 64  # at most
_LEAK = 1 / 16  # a codec's rounding errors may come from louder channels too
_SMALLEST_STEP_UV = 0.5
_LARGEST_EXPONENT = 44


def write_guides(writer: Writer, reconstruction: np.ndarray, grids: Sequence[Grid]) -> np.ndarray:
    """Round (channels, samples) microvolts for each channel's grid, and write how."""
    groups, spacings = _in_groups(reconstruction, grids)
    exponents = _choose_exponents(groups, spacings)
    in_cells = np.ldexp(groups, _CELL_BITS - _by_group(exponents, groups))
    occupied = np.zeros((*groups.shape[:2], _CELLS), bool)
    np.put_along_axis(occupied, np.floor(in_cells).astype(np.int64) % _CELLS, True, axis=2)
    cells = occupied.argmin(axis=2)
    writer.put(Kind.EXPONENTS, np.diff(exponents.ravel(), prepend=0))
    writer.put(Kind.CELLS, cells.ravel())
    return _round(groups, exponents, cells)[:, : reconstruction.shape[1]]


def read_guides(reader: Reader, reconstruction: np.ndarray, grids: Sequence[Grid]) -> np.ndarray:
    groups, _ = _in_groups(reconstruction, grids)
    channels, count = groups.shape[:2]
    exponents = reader.take(Kind.EXPONENTS, channels * -(-count // _GROUPS_PER_SPAN)).cumsum()
    cells = reader.take(Kind.CELLS, channels * count).reshape(channels, -1)
    return _round(groups, exponents.reshape(channels, -1), cells)[:, : reconstruction.shape[1]]


def _choose_exponents(groups: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """(channels, spans): a rounding step is 2**exponent, in proportion to the local amplitude."""
    starts = np.arange(0, groups.shape[1], _GROUPS_PER_SPAN)
    peaks = np.maximum.reduceat(np.abs(groups).max(axis=2), starts, axis=1) * spacings
    beside = np.pad(peaks, ((0, 0), (1, 1)))
    peaks = np.maximum(peaks, np.maximum(beside[:, :-2], beside[:, 2:]) / 2)
    peaks = np.maximum(peaks, _LEAK * peaks.max(axis=0))
    steps = np.maximum(peaks / _STEPS_PER_PEAK, _SMALLEST_STEP_UV) / spacings
    return np.clip(np.ceil(np.log2(steps)), -FRACTION_BITS, _LARGEST_EXPONENT).astype(np.int64)


def _round(groups: np.ndarray, exponents: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """(channels, samples) integers, in the predictor's fixed point."""
    exponents, cells = _by_group(exponents, groups), cells[..., None]
    steps = np.floor(np.ldexp(groups, -exponents) - (cells + 0.5) / _CELLS)
    middles = np.ldexp(steps + 0.5 + cells / _CELLS, exponents + FRACTION_BITS)
    return middles.astype(np.int64).reshape(len(groups), -1)


def _in_groups(reconstruction: np.ndarray, grids: Sequence[Grid]) -> tuple[np.ndarray, np.ndarray]:
    """(channels, groups, samples) in units of each grid, and (channels, 1) microvolts per unit."""
    spacings = np.array([[grid.spacing] for grid in grids])
    limits = 2.0**_LARGEST_EXPONENT * spacings
    # Unlike `clip`, these turn NaN into a number.
    scaled = np.fmax(np.fmin(reconstruction, limits), -limits) / spacings
    padded = np.pad(scaled, ((0, 0), (0, -scaled.shape[1] % _GROUP)), "edge")
    return padded.reshape(len(padded), -1, _GROUP), spacings


def _by_group(exponents: np.ndarray, groups: np.ndarray) -> np.ndarray:
    repeated = np.repeat(exponents.astype(np.int32), _GROUPS_PER_SPAN, axis=1)
    return repeated[:, : groups.shape[1], None]
