"""Pauses that a source fills with zeros, and padding at its end, which are cut out as gaps."""

from collections.abc import Sequence

import numpy as np

from ..errors import RecordingError
from ..timeline import Annotation, Segment, bounds, sample_bounds
from .gaps import clipped, first_sample_after, onto_joined_samples
from .readers.stored import Read

SKIP_LABEL = "BAD_ACQ_SKIP"  # MNE's name for samples that were never recorded

Span = tuple[int, int]

_FILLED_LABELS = (SKIP_LABEL, "BAD_DISCONNECTION")  # the second is ANT Neuro's
_PROBE_SAMPLES = 512


def find_recorded_spans(
    read: Read, total: int, annotations: Sequence[Annotation], sfreq: float, warnings: list[str]
) -> tuple[list[Span], list[Annotation]]:
    """The stretches of samples between the pauses, and the annotations that mark no pause."""
    pauses, others = [], []
    for mark in annotations:
        if mark.description.upper().startswith(_FILLED_LABELS):
            ends = mark.onset, mark.onset + mark.duration
            start, stop = (min(first_sample_after(time, sfreq), total) for time in ends)
            if _is_filler(read, start, stop):
                pauses.append((start, stop))
                continue
            warnings.append(
                f"the stretch marked {mark.description!r} at {mark.onset:g} s is not flat, so it "
                "was kept as signal; crop it if it is a pause."
            )
        others.append(mark)
    if any(stop < total for _, stop in pauses):  # such a recording ends as it pauses
        pauses.append((total, total))
    spans, resumed = [], 0
    for start, stop in sorted(pauses):
        if not start < stop == total:  # padding is marked exactly; EGI's zeros begin early
            start -= _count_zeros(read(max(start - _PROBE_SAMPLES, 0), start)[:, ::-1])
            stop += _count_zeros(read(stop, min(stop + _PROBE_SAMPLES, total)))
        if start > resumed:
            spans.append((resumed, start))
        resumed = max(resumed, stop)
    if resumed < total:
        spans.append((resumed, total))
    if not spans:
        raise RecordingError(f"all of it is marked {SKIP_LABEL}; check that it holds a signal.")
    return spans, others


def cut_timeline(
    spans: Sequence[Span],
    segments: Sequence[Segment],
    annotations: Sequence[Annotation],
    sfreq: float,
) -> tuple[list[Segment], list[Annotation]]:
    """The segments and annotations of a recording of which only `spans` are kept."""
    pieces = [
        Segment(segment.onset + max(start - low, 0) / sfreq, min(stop, high) - max(start, low))
        for segment, (low, high) in zip(segments, sample_bounds(segments), strict=True)
        for start, stop in spans
        if start < high and low < stop
    ]
    first, last = spans[0][0] / sfreq, spans[-1][1] / sfreq
    within = [clipped(mark, sfreq, first, last) for mark in annotations]
    kept = [Segment(start / sfreq, stop - start) for start, stop in spans]
    return pieces, onto_joined_samples(within, kept, sfreq)


def read_spans(read: Read, spans: Sequence[Span]) -> Read:
    """Read `spans` as if they lay end to end."""
    if len(spans) == 1 and not spans[0][0]:
        return read
    places = bounds(stop - start for start, stop in spans)

    def read_joined(start: int, stop: int) -> np.ndarray:
        pieces = [
            read(first + max(start - low, 0), first + min(stop, high) - low)
            for (first, _), (low, high) in zip(spans, places, strict=True)
            if start < high and low < stop
        ]
        return np.hstack([read(0, 0), *pieces])

    return read_joined


def _is_filler(read: Read, start: int, stop: int) -> bool:
    """Whether the middle of a stretch is flat. Its ends may be marked a sample or two off."""
    middle, reach = (start + stop) // 2, min((stop - start) // 4, _PROBE_SAMPLES)
    probe = np.nan_to_num(read(middle - reach, middle + reach))
    return bool((probe == probe[:, :1]).all())


def _count_zeros(signal: np.ndarray) -> int:
    """How many samples at the start are zero on every channel."""
    return int(np.logical_and.accumulate(~signal.any(axis=0)).sum())
