"""Samples parsed once into a scratch file, for formats that cannot be read from their middle."""

import tempfile
import weakref

import numpy as np

from .stored import Read

_BYTES_IN_MEMORY = 2**24  # more go to the disk


class SpooledSamples:
    def __init__(self, channels: int) -> None:
        self.channels, self.length = channels, 0
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        """Add (samples, channels) values. All are added before any is read."""
        self._file.write(np.asarray(rows, float).tobytes())
        self.length += len(rows)

    def reader(self, indices: list[int], gains: np.ndarray) -> Read:
        def read(start: int, stop: int) -> np.ndarray:
            self._file.seek(start * self.channels * 8)
            rows = np.frombuffer(self._file.read((stop - start) * self.channels * 8))
            with np.errstate(over="ignore"):
                return rows.reshape(-1, self.channels).T[indices] * gains[:, None]

        return read
