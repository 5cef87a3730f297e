"""Samples parsed once into a scratch file, for formats that cannot be read from their middle."""

import tempfile
import weakref
from pathlib import Path

import numpy as np

from ..gaps import segments_from_starts
from ..limits import check_rate
from .stored import Channel, Read, Stored

_BYTES_IN_MEMORY = 2**24  # more go to the disk


class SpooledSamples:
    def __init__(self, width: int) -> None:
        self.width, self.length = width, 0  # channels and samples
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        """Add (samples, channels) values. All are added before any is read."""
        self._file.write(np.asarray(rows, float).tobytes())
        self.length += len(rows)

    def stored(
        self, path: Path, channels: list[Channel], sfreq: float, gaps: dict[int, float]
    ) -> Stored:
        """`gaps` has the onset of each sample that follows one."""
        check_rate(sfreq)
        segments = segments_from_starts(gaps, self.length, sfreq)
        return Stored(
            channels=channels, sfreq=sfreq, segments=segments, reader=self._reader, files=[path]
        )

    def _reader(self, indices: list[int], gains: np.ndarray) -> Read:
        def read(start: int, stop: int) -> np.ndarray:
            self._file.seek(start * self.width * 8)
            rows = np.frombuffer(self._file.read((stop - start) * self.width * 8))
            with np.errstate(over="ignore"):
                return rows.reshape(-1, self.width).T[indices] * gains[:, None]

        return read
