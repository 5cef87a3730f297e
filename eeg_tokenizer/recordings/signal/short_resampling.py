"""Resampling with a short filter, for a checkpoint that has to run live.

soxr's filter is long, and its stream holds back seconds of output. A codec that leaves the top of
its spectrum unused needs neither: aliases may land there, so a wide transition band will do.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...mains import FIT_SECONDS, fitted_hum

# The passband ends at the lower of these shares of the two rates.
_PASSED_OF_NEW_RATE, _PASSED_OF_OLD_RATE = 0.36, 0.42
# A Kaiser window that rejects 80 dB: its shape, and its length times the transition's width.
_KAISER_BETA, _KAISER_CYCLES = 7.86, 5.0
_BLOCK = 32  # outputs that one matrix gives
_TICKS_PER_SECOND = 2**16  # a block's start is rounded about this finely, so that matrices recur
_MOST_OUTPUT = 2**22  # samples at a time, over all channels


def reach(old_rate: float, new_rate: float) -> int:
    """How many input samples on either side can change an output sample."""
    if old_rate == new_rate:
        return 0
    passed = min(_PASSED_OF_NEW_RATE * new_rate, _PASSED_OF_OLD_RATE * old_rate)
    transition = min(old_rate, new_rate) - 2 * passed
    return math.ceil(_KAISER_CYCLES / 2 / transition * old_rate) + 1


def resample_stream(
    chunks: Iterable[np.ndarray], old_rate: float, new_rate: float, length: int
) -> Iterator[np.ndarray]:
    """Resample (channels, samples) chunks to exactly `length` float32 samples."""
    margin, ratio = reach(old_rate, new_rate), old_rate / new_rate
    history = 2 * margin + math.ceil(FIT_SECONDS * old_rate + ratio)
    held, first, done = None, 0, 0

    def outputs(signal: np.ndarray, stop: int) -> Iterator[np.ndarray]:
        step = max(1, _MOST_OUTPUT // len(signal))
        for start in range(done, stop, step):
            yield resample_span(signal, first, start, min(start + step, stop), old_rate, new_rate)

    for chunk in chunks:
        held = np.concatenate([chunk] if held is None else [held, chunk], 1, dtype=np.float32)
        if held.shape[1] >= history:
            ready = min(length, math.floor((first + held.shape[1] - margin) / ratio))
            yield from outputs(held, ready)
            held, first, done = held[:, -history:], first + held.shape[1] - history, ready
    if held is not None:
        yield from outputs(held, length)


def resample_span(
    signal: np.ndarray, first: int, start: int, stop: int, old_rate: float, new_rate: float
) -> np.ndarray:
    """Output samples `start:stop`, from (channels, samples) whose first has the index `first`.

    The signal must cover their `reach`, or else half a second at that end of its segment.
    """
    signal = signal.astype(np.float32, copy=False)
    if old_rate == new_rate:
        return signal[:, start - first : stop - first]
    margin, ratio = reach(old_rate, new_rate), old_rate / new_rate
    ticks = max(1, _TICKS_PER_SECOND >> int(old_rate).bit_length())
    blocks = np.arange(start // _BLOCK, -(-stop // _BLOCK))
    origins, phases = np.divmod(np.rint(blocks * _BLOCK * ratio * ticks).astype(int), ticks)
    width = len(_block_matrix(old_rate, new_rate, 0.0))
    before = max(0, first - (origins[0] - margin))
    after = max(0, origins[-1] - margin + width - (first + signal.shape[1]))
    windows = sliding_window_view(_extended(signal, old_rate, before, after), width, axis=1)
    origins += before - first - margin
    output = np.empty((len(signal), len(blocks), _BLOCK), np.float32)
    for phase in set(phases.tolist()):
        alike = np.flatnonzero(phases == phase)
        inputs = windows[:, origins[alike]].reshape(-1, width)
        products = inputs @ _block_matrix(old_rate, new_rate, phase / ticks)
        output[:, alike] = products.reshape(len(signal), -1, _BLOCK)
    return output.reshape(len(signal), -1)[:, start % _BLOCK :][:, : stop - start]


@lru_cache(512)
def _block_matrix(old_rate: float, new_rate: float, delay: float) -> np.ndarray:
    """(inputs, outputs) of a block whose first output lies `delay` after input number `reach`."""
    margin, ratio = reach(old_rate, new_rate), old_rate / new_rate
    inputs = np.arange(-margin, math.ceil((_BLOCK - 1) * ratio) + margin + 1)
    lags = inputs[:, None] - (delay + np.arange(_BLOCK) * ratio)
    inside = 1 - (lags / (margin - 1)) ** 2
    window = np.i0(_KAISER_BETA * np.sqrt(inside.clip(0))) * (inside > 0)
    taps = np.sinc(lags / max(1, ratio)) * window
    return (taps / taps.sum(axis=0)).astype(np.float32)


def _extended(signal: np.ndarray, rate: float, before: int, after: int) -> np.ndarray:
    if not (before or after):
        return signal
    lead_in = _continuation(signal[:, ::-1], rate, before)[:, ::-1]
    return np.concatenate([lead_in, signal, _continuation(signal, rate, after)], axis=1)


def _continuation(signal: np.ndarray, rate: float, count: int) -> np.ndarray:
    """`count` samples to follow the last: the EEG mirrored, with any mains hum running on."""
    end = signal[:, -math.ceil(FIT_SECONDS * rate) :]
    length = end.shape[1]
    hum = fitted_hum(end, rate, count)
    mirrored = np.pad(end - hum[:, :length], ((0, 0), (0, count)), "symmetric")
    return (mirrored + hum)[:, length:].astype(np.float32)
