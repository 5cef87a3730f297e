"""A study's own band-pass and notch: MNE's default zero-phase FIR filters, on each segment."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from ...errors import ArgumentError, warn
from ...mains import MAINS_HZ
from ...timeline import sample_bounds
from ..recording import Recording, all_present, is_present

Band = tuple[float | None, float | None]

_NARROWEST_HZ = 0.01  # from an edge to 0 or to the Nyquist frequency; that filter lasts 330 s
_LOWEST_NOTCH_HZ = 5.0
_NOTCH_TRANSITION_HZ = 0.5
_LONGEST_FOR_A_MATRIX = 512  # samples
_MAINS_WINDOWS, _MAINS_WINDOW_SECONDS = 32, 2.0


def checked_bandpass(band: Any) -> Band | None:
    """The edges as floats. A low edge of 0 is none, as in MNE."""
    if band is None:
        return None
    edges = list(band) if np.iterable(band) and not isinstance(band, str) else []
    if len(edges) == 2 and all(edge is None or _is_number(edge) for edge in edges):
        low, high = (None if edge is None else float(edge) for edge in edges)
        low = low or None
        given = [edge for edge in (low, high) if edge is not None]
        if given == sorted(set(given)) and all(edge >= _NARROWEST_HZ for edge in given):
            return (low, high) if given else None
    raise ArgumentError(
        f"bandpass_hz is {band!r}; give a low and a higher edge of at least {_NARROWEST_HZ} Hz, "
        "such as (0.1, 75). Either may be None."
    )


def checked_notch(notch: Any) -> float | str | None:
    if notch is None or (isinstance(notch, str) and notch == "auto"):
        return notch
    if _is_number(notch) and notch >= _LOWEST_NOTCH_HZ:
        return float(notch)
    raise ArgumentError(
        f"notch_hz is {notch!r}; give 'auto' or one frequency of at least {_LOWEST_NOTCH_HZ:g} Hz, "
        "such as 50. Its harmonics are removed too."
    )


def apply_filters(recording: Recording, band: Band | None, notch: float | str | None) -> Recording:
    """The recording with a `read` that filters, and with the filters in its `protocol`."""
    if band is None and notch is None:
        return recording
    spans = sample_bounds(recording.segments)
    if isinstance(notch, str):
        windows = (recording.read(*span) for span in _mains_windows(spans, recording.sfreq))
        notch = float(_choose_mains(windows, recording.sfreq)) or None
    taps, applied = design_filter(recording.sfreq, band, notch)
    if not applied:
        return recording
    reach, firsts = len(taps) // 2, [first for first, _ in spans]

    @lru_cache(maxsize=1)
    def as_matrix(length: int) -> np.ndarray:
        return filter_span(np.eye(length), taps, 0, length)

    def filter_rows(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        count, length = rows.shape
        # For many short trials, one product is faster than padding and transforming each.
        if length <= min(_LONGEST_FOR_A_MATRIX, 2 * count) and all_present(rows):
            return rows @ as_matrix(length)[:, start:stop]
        return filter_span(rows, taps, start, stop)

    def read_filtered(start: int, stop: int) -> np.ndarray:
        if start >= stop:
            return recording.read(start, stop)
        touched = spans[bisect_right(firsts, start) - 1 : bisect_left(firsts, stop)]
        low, high = max(touched[0][0], start - 2 * reach), min(touched[-1][1], stop + reach)
        signal = recording.read(low, high)

        def layout(span: tuple[int, int]) -> tuple[int, int, int]:
            """How much of a segment was read, and which part of that is wanted."""
            first, last = max(span[0], low), min(span[1], high)
            return last - first, max(start, first) - first, min(stop, last) - first

        pieces = []
        # Trials of one length are filtered together, as further rows.
        for (length, begin, end), alike in groupby(touched, layout):
            rows, signal = np.split(signal, [length * len(list(alike))], axis=1)
            filtered = filter_rows(rows.reshape(-1, length), begin, end)
            pieces.append(filtered.reshape(len(rows), -1))
        return np.concatenate(pieces, axis=1)

    protocol = recording.protocol | applied
    return replace(recording, read=read_filtered, calibrations=None, protocol=protocol)


def design_filter(
    sfreq: float, band: Band | None, notch: float | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """The taps of both filters as one, and the settings that this rate leaves of them."""
    highest = sfreq / 2 - _NARROWEST_HZ
    low, high = (edge if edge and edge <= highest else None for edge in band or (None, None))
    harmonics = _harmonics(notch, sfreq) if notch else ()
    applied: dict[str, Any] = {"bandpass_hz": [low, high]} if low or high else {}
    dropped = [f"band edge at {edge:g} Hz" for edge in band or () if edge and edge > highest]
    if harmonics:
        applied["notch_hz"] = notch
    elif notch:
        dropped.append(f"notch at {notch:g} Hz")
    if dropped:
        warn(
            f"A rate of {sfreq:g} Hz holds only frequencies below {sfreq / 2:g} Hz; left out the "
            f"{' and the '.join(dropped)}."
        )
    return _taps(sfreq, low, high, harmonics) if applied else np.ones(1), applied


def filter_span(signal: np.ndarray, taps: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Samples `start:stop` of (channels, samples), filtered. Missing samples stay missing.

    `signal` must hold twice the filter's reach before them and once after, or else end where its
    segment does.
    """
    from scipy.fft import irfft, next_fast_len, rfft

    reach, length = len(taps) // 2, signal.shape[1]
    present = is_present(signal)
    if damaged := not present.all():
        signal = _bridge_holes(signal, present, reach)
    # MNE mirrors a segment once and then pads with zeros, where an offset would ring.
    offset = signal.mean(axis=1, keepdims=True)
    used = min(reach, 2 * length)  # further taps would meet only those zeros
    before, after = max(0, used - start), max(0, stop + used - length)
    mirrored = min(before, length - 1), min(after, length - 1)
    padded = signal[:, max(0, start - used) : stop + used] - offset
    padded = np.pad(padded, ((0, 0), mirrored), "reflect", reflect_type="odd")
    padded = np.pad(padded, ((0, 0), (before - mirrored[0], after - mirrored[1])))
    size = next_fast_len(padded.shape[1], real=True)
    spectrum = rfft(padded, size) * rfft(taps[reach - used : reach + used + 1], size)
    filtered = irfft(spectrum, size)[:, 2 * used : padded.shape[1]] + offset * taps.sum()
    return np.where(present[:, start:stop], filtered, np.nan) if damaged else filtered


def find_mains(trials: np.ndarray, sfreq: float) -> np.ndarray:
    """The mains frequency, or 0, of each of (channels, trials, samples)."""
    spans = _mains_windows([(0, trials.shape[-1])], sfreq)
    return _choose_mains((trials[..., start:stop] for start, stop in spans), sfreq)


def _mains_windows(segments: list[tuple[int, int]], sfreq: float) -> list[tuple[int, int]]:
    """The start and stop of a few windows of one length, spread over these segments."""
    longest = max(last - first for first, last in segments)
    length = min(math.ceil(_MAINS_WINDOW_SECONDS * sfreq), longest)
    starts = [n for first, last in segments for n in range(first, last - length + 1, length)]
    return [(n, n + length) for n in starts[:: math.ceil(len(starts) / _MAINS_WINDOWS)]]


def _choose_mains(windows: Iterable[np.ndarray], sfreq: float) -> np.ndarray:
    """(...) from (channels, ..., samples) windows: 50 or 60, whichever stands out more, or 0."""
    from scipy.fft import rfft

    size, count = math.ceil(_MAINS_WINDOW_SECONDS * sfreq), 0
    log_power: Any = 0  # in logarithms, one artefact does not drown the other windows
    for window in windows:
        length, count = window.shape[-1], count + 1
        if not all_present(window):
            window = _bridge_holes(window, is_present(window), length)
        tapered = (window - window.mean(axis=-1, keepdims=True)) * np.hanning(length)
        log_power += 2 * np.log(np.abs(rfft(tapered.astype(np.float32), size)) + 1e-6)

    def prominence(hz: float) -> np.ndarray:
        """The power at a frequency over that around it."""
        if not _harmonics(hz, sfreq):
            return np.zeros(log_power.shape[1:-1])
        distance = np.abs(np.fft.rfftfreq(size, 1 / sfreq) - hz)
        peak = np.exp(log_power[..., distance <= 0.6] / count, dtype=float)
        around = np.exp(log_power[..., (distance >= 2) & (distance <= 6)] / count, dtype=float)
        return (peak.mean(axis=-1) / np.median(around, axis=-1)).mean(axis=0)

    threshold = 1.5 + 3.5 / math.sqrt(count)  # few windows show peaks by chance
    # An amplifier's own notch may have left only the harmonics. The lowest that shows decides.
    heights = np.array([[prominence(multiple * hz) for hz in MAINS_HZ] for multiple in (1, 2, 3)])
    return np.select(heights.max(axis=1) > threshold, np.take(MAINS_HZ, heights.argmax(axis=1)))


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _notch_half_width(hz: Any) -> Any:
    """From a notch's centre to its pass band, as in MNE's `notch_filter`."""
    return hz / 400 + _NOTCH_TRANSITION_HZ


def _harmonics(notch: float, sfreq: float) -> tuple[float, ...]:
    """The multiples whose notches reach neither the Nyquist frequency nor each other."""
    multiples = np.arange(notch, sfreq / 2, notch)
    extent = _notch_half_width(multiples) + _NOTCH_TRANSITION_HZ
    return tuple(multiples[(multiples + extent < sfreq / 2) & (2 * extent < notch)].tolist())


@lru_cache(maxsize=16)
def _taps(
    sfreq: float, low: float | None, high: float | None, harmonics: tuple[float, ...]
) -> np.ndarray:
    from mne.filter import create_filter
    from scipy.signal import fftconvolve

    taps = create_filter(None, sfreq, low, high, verbose="error") if low or high else np.ones(1)
    if not harmonics:
        return taps
    centres = np.array(harmonics)
    notches = create_filter(
        None,
        sfreq,
        centres + _notch_half_width(centres),
        centres - _notch_half_width(centres),
        l_trans_bandwidth=_NOTCH_TRANSITION_HZ,
        h_trans_bandwidth=_NOTCH_TRANSITION_HZ,
        verbose="error",
    )
    return fftconvolve(taps, notches)


def _bridge_holes(signal: np.ndarray, present: np.ndarray, reach: int) -> np.ndarray:
    """Give each missing sample the last value within `reach` before it, or else the next one.

    What the filter meets around a sample then does not depend on where a read was cut.
    """
    index = np.arange(length := signal.shape[-1])
    earlier = np.maximum.accumulate(np.where(present, index, -reach - 1), axis=-1)
    later = np.minimum.accumulate(np.where(present, index, length - 1)[..., ::-1], axis=-1)
    nearest = np.where(index - earlier <= reach, earlier, later[..., ::-1])
    return np.take_along_axis(np.where(present, signal, 0), nearest, axis=-1)
