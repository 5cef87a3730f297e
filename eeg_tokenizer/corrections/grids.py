"""How one channel's microvolts become integers, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..recordings.recording import Calibration
from .entropy import Reader, Writer, bit_lengths
from .prediction import Quantizer

PITCH_SCALE = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Grid:
    """Microvolts are `integer * gain + offset`."""

    gain: float
    offset: float
    lowest: int = 0
    highest: int = 0
    step: int = 1  # of the residuals: this many neighbouring integers may stand for each other
    calibration: Calibration | None = None  # the same grid, as an EDF header states it

    @property
    def spacing(self) -> float:
        """Microvolts between the integers that are coded."""
        return abs(self.gain)

    @property
    def largest_uv(self) -> float:
        """No sample has more microvolts than this."""
        return abs(self.offset) + (max(-self.lowest, self.highest) + 1) * self.spacing

    @property
    def quantizer(self) -> Quantizer:
        return Quantizer(self.step, self.lowest, self.highest)

    def to_integers(self, microvolts: np.ndarray) -> np.ndarray:
        # An even step reaches one integer further up than down, which rounding down makes up for.
        position = (microvolts - self.offset) / self.gain + self.step % 2 / 2
        return np.floor(position).astype(np.int64)

    def to_microvolts(self, integers: np.ndarray) -> np.ndarray:
        return integers * self.gain + self.offset

    def write_remainder(
        self, writer: Writer, microvolts: np.ndarray, integers: np.ndarray
    ) -> np.ndarray:
        """Write what the integers leave out, and return what `read_remainder` will."""
        return self.to_microvolts(integers)

    def read_remainder(self, reader: Reader, integers: np.ndarray) -> np.ndarray:
        return self.to_microvolts(integers)


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseGrid(Grid):
    """A grid of which only some levels occur, as after a converter's integers were rescaled."""

    levels: np.ndarray  # sorted
    pitch: int  # their usual distance, times PITCH_SCALE

    @cached_property
    def _ranks(self) -> np.ndarray:
        """The levels renumbered, with room left for those that happen not to occur."""
        distances = (np.diff(self.levels) * PITCH_SCALE + self.pitch // 2) // self.pitch
        return np.cumsum([0, *np.maximum(distances, 1)])

    @property
    def spacing(self) -> float:
        return abs(self.gain) * self.pitch / PITCH_SCALE

    @property
    def quantizer(self) -> Quantizer:
        return Quantizer(1, 0, int(self._ranks[-1]))

    def to_integers(self, microvolts: np.ndarray) -> np.ndarray:
        return self._ranks[np.searchsorted(self.levels, super().to_integers(microvolts))]

    def to_microvolts(self, integers: np.ndarray) -> np.ndarray:
        return super().to_microvolts(self.levels[np.searchsorted(self._ranks, integers)])


@dataclass(frozen=True, kw_only=True, eq=False)
class FloatGrid(Grid):
    """Exact floats: cells whose width is a power of two, and each float's rank in its cell."""

    float_bytes: int
    unit: float  # microvolts in the unit of the floats, and of `gain`

    @property
    def spacing(self) -> float:
        return self.gain * self.unit

    def to_integers(self, microvolts: np.ndarray) -> np.ndarray:
        return (self._floats(microvolts / self.unit).astype(float) // self.gain).astype(np.int64)

    def write_remainder(
        self, writer: Writer, microvolts: np.ndarray, integers: np.ndarray
    ) -> np.ndarray:
        starts, widths = self._cells(integers)
        ordinals = self._ordinals(microvolts / self.unit)
        writer.put_bits(ordinals - starts, widths)
        return self._from_ordinals(ordinals)

    def read_remainder(self, reader: Reader, integers: np.ndarray) -> np.ndarray:
        starts, widths = self._cells(integers)
        return self._from_ordinals(starts + reader.take_bits(widths))

    def _cells(self, integers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's first float, and the bits that tell its floats apart."""
        starts, stops = (self._ordinals((integers + end) * self.gain) for end in (0, 1))
        return starts, bit_lengths(np.maximum(stops - starts - 1, 0))

    def _floats(self, values: np.ndarray) -> np.ndarray:
        return values.astype(f"f{self.float_bytes}")

    def _ordinals(self, values: np.ndarray) -> np.ndarray:
        """Floats counted from zero."""
        sizes = np.abs(self._floats(values)).view(f"i{self.float_bytes}").astype(np.int64)
        return np.where(values < 0, -sizes, sizes)

    def _from_ordinals(self, ordinals: np.ndarray) -> np.ndarray:
        sizes = np.abs(ordinals).astype(f"i{self.float_bytes}").view(f"f{self.float_bytes}")
        return np.where(ordinals < 0, -sizes, sizes).astype(float) * self.unit
