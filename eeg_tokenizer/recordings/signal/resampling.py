"""Resampling a stream without delay, and without ringing at its ends."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import soxr

_FILTER_REACH = 128  # samples at the lower rate
_LONG_CHUNK = 20_000
_MOST_OUTPUT = 2**23  # samples at a time, over all channels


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
    chunks = iter(chunks)
    opening = next(chunks)
    # A stream for each channel saves interleaving, and costs a filter design for each.
    width = 1 if opening.shape[1] > _LONG_CHUNK else len(opening)
    streams = {
        start: soxr.ResampleStream(old_rate, new_rate, width)
        for start in range(0, len(opening), width)
    }
    # soxr takes the signal to be zero beyond its ends, so we hold the first and last values there.
    first = opening[:, :1].astype(np.float32)

    def resample(chunk: np.ndarray, last: bool) -> np.ndarray:
        pieces = []
        for start, stream in streams.items():
            rows = np.s_[start : start + width]
            centred = np.subtract(chunk[rows], first[rows], dtype=np.float32)
            pieces.append(stream.resample_chunk(centred.T, last).T + first[rows])
        return np.concatenate(pieces)

    size = math.ceil(_MOST_OUTPUT / len(opening) * old_rate / new_rate)
    for chunk in chain([opening], chunks):
        for start in range(0, chunk.shape[1], size):
            yield resample(chunk[:, start : start + size], last=False)
    held = math.ceil(_FILTER_REACH * max(1, old_rate / new_rate))
    yield resample(np.repeat(chunk[:, -1:], held, axis=1), last=True)
