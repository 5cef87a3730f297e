"""Resampling a stream with soxr, without a shift in time and without ringing at its ends."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import soxr

_FILTER_REACH = 128  # samples at the lower rate
_LONG_CHUNK = 20_000
_MOST_OUTPUT = 2**23  # samples at a time, over all channels


class Resampler:
    """Resamples (channels, samples) chunks as they come, to float32.

    soxr works in blocks, so its output can lag by seconds, and a chunk may give none.

    Args:
        first_chunk: It sets the number of channels and the value before the start. Push it too.
    """

    def __init__(self, old_rate: float, new_rate: float, first_chunk: np.ndarray) -> None:
        # Long chunks get a stream for each channel: that saves interleaving, but each stream has
        # to design its filter.
        width = 1 if first_chunk.shape[1] > _LONG_CHUNK else len(first_chunk)
        self._streams = [
            (slice(row, row + width), soxr.ResampleStream(old_rate, new_rate, width))
            for row in range(0, len(first_chunk), width)
        ]
        # soxr takes the signal to be zero beyond its ends, so the first and last values are held.
        self._first = self._last = first_chunk[:, :1].astype(np.float32)
        self._held = math.ceil(_FILTER_REACH * max(1, old_rate / new_rate))

    def push(self, chunk: np.ndarray) -> np.ndarray:
        if chunk.shape[1]:
            self._last = chunk[:, -1:].astype(np.float32)
        return self._resample(chunk, last=False)

    def finish(self) -> np.ndarray:
        """The rest, and then some more, for the caller to cut off."""
        return self._resample(np.repeat(self._last, self._held, axis=1), last=True)

    def _resample(self, chunk: np.ndarray, last: bool) -> np.ndarray:
        output = None
        for rows, stream in self._streams:
            centred = np.subtract(chunk[rows], self._first[rows], dtype=np.float32)
            resampled = stream.resample_chunk(centred.T, last).T
            if output is None:
                output = np.empty((len(chunk), resampled.shape[1]), np.float32)
            np.add(resampled, self._first[rows], out=output[rows])
        assert output is not None
        return output


def resample_stream(
    chunks: Iterable[np.ndarray], old_rate: float, new_rate: float, length: int
) -> Iterator[np.ndarray]:
    """Resample (channels, samples) chunks to exactly `length` float32 samples."""
    if old_rate != new_rate:
        chunks = _resampled(chunks, old_rate, new_rate)
    for chunk in chunks:
        if kept := min(chunk.shape[1], length):
            yield chunk[:, :kept].astype(np.float32, copy=False)
            length -= kept


def _resampled(
    chunks: Iterable[np.ndarray], old_rate: float, new_rate: float
) -> Iterator[np.ndarray]:
    resampler = None
    for chunk in chunks:
        resampler = resampler or Resampler(old_rate, new_rate, chunk)
        size = math.ceil(_MOST_OUTPUT / len(chunk) * old_rate / new_rate)
        for start in range(0, chunk.shape[1], size):
            yield resampler.push(chunk[:, start : start + size])
    if resampler:
        yield resampler.finish()
