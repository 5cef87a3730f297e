"""What the corrections say of the whole recording."""

import json
import struct
import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..errors import TokenError
from ..recordings.recording import Calibration
from ..recordings.writers.edf_numbers import gain_and_offset
from .entropy import Kind, Reader, Writer
from .grids import PITCH_SCALE, FloatGrid, Grid, SparseGrid

VERSION = 1

_PREFIX = struct.Struct("<BII")  # version, CRC-32 of all that follows, length of the settings
_LONGEST_SETTINGS = 2**24


@dataclass
class Settings:
    max_error_uv: float
    num_samples: int
    block_samples: int
    grids: list[Grid]

    def new_writer(self) -> Writer:
        """A writer for the blocks, which already holds the levels of the sparse grids."""
        writer = Writer()
        for grid in self.grids:
            if isinstance(grid, SparseGrid):
                writer.put(Kind.LEVELS, np.diff(grid.levels) - grid.pitch // PITCH_SCALE)
        return writer

    def to_bytes(self, writer: Writer) -> bytes:
        """The whole corrections: these settings, then all that `writer` was given."""
        fields = vars(self) | {"grids": [_grid_to_json(grid) for grid in self.grids]}
        text = zlib.compress(json.dumps(fields, separators=(",", ":")).encode(), 9)
        body = text + writer.finish()
        return _PREFIX.pack(VERSION, zlib.crc32(body), len(text)) + body

    @classmethod
    def from_bytes(cls, corrections: bytes) -> tuple[Self, Reader]:
        """The settings, and a reader at the first block."""
        version, checksum, length = _PREFIX.unpack_from(corrections)
        if version > VERSION:
            raise TokenError(
                f"The corrections have format {version}, and this release reads {VERSION}; "
                "upgrade eeg-tokenizer."
            )
        body = memoryview(corrections)[_PREFIX.size :]
        if version != VERSION or zlib.crc32(body) != checksum:
            raise ValueError("their checksum is wrong")
        fields = json.loads(zlib.decompressobj().decompress(body[:length], _LONGEST_SETTINGS))
        reader = Reader(body[length:])
        fields["grids"] = [_grid_from_json(grid, reader) for grid in fields["grids"]]
        return cls(**fields), reader


def _grid_to_json(grid: Grid) -> dict[str, Any]:
    fields: dict[str, Any] = {"step": grid.step, "lowest": grid.lowest, "highest": grid.highest}
    if grid.calibration:
        fields["calibration"] = [*map(int, grid.calibration[:2]), *map(float, grid.calibration[2:])]
    else:
        fields |= {"gain": grid.gain, "offset": grid.offset}
    if isinstance(grid, SparseGrid):
        fields |= {"levels": len(grid.levels), "pitch": grid.pitch}
    if isinstance(grid, FloatGrid):
        fields |= {"float_bytes": grid.float_bytes, "unit": grid.unit}
    return fields


def _grid_from_json(fields: dict[str, Any], reader: Reader) -> Grid:
    if "calibration" in fields:
        fields["calibration"] = Calibration(*fields["calibration"])
        fields["gain"], fields["offset"] = gain_and_offset(fields["calibration"])
    if "levels" in fields:
        distances = reader.take(Kind.LEVELS, fields["levels"] - 1) + fields["pitch"] // PITCH_SCALE
        fields["levels"] = np.cumsum([fields["lowest"], *distances])
        return SparseGrid(**fields)
    return FloatGrid(**fields) if "float_bytes" in fields else Grid(**fields)
