"""Samples parsed once into a scratch file, for formats that cannot be read from their middle."""

import tempfile
import weakref

import numpy as np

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

    def read(self, indices: list[int], start: int, stop: int) -> np.ndarray:
        self._file.seek(start * self.width * 8)
        rows = np.frombuffer(self._file.read((stop - start) * self.width * 8))
        return rows.reshape(-1, self.width).T[indices]
