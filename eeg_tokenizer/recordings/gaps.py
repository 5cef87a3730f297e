"""Turning what sources say of pauses into segments."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import pairwise

from ..timeline import Annotation, Segment, sample_bounds

_MNE_BOUNDARIES = ("bad boundary", "edge boundary")
CUT_LABEL = "boundary"  # as EEGLAB marks a join; its duration is the time cut out


class MovedAnnotation(Annotation):
    """One that began where nothing was recorded, so that its onset is not that of its event."""

    __slots__ = ()


def first_sample_after(mark: float, sfreq: float) -> int:
    """Sources mark a join on the first sample after it, or half a sample before that."""
    return math.floor(mark * sfreq + 0.75)


def clipped(
    mark: Annotation, sfreq: float, first: float = 0.0, last: float = math.inf
) -> Annotation:
    """The part of an annotation between two times, or the nearer of them if it has none."""
    if first <= mark.onset and mark.onset + mark.duration <= last:
        return mark
    start, stop = (min(max(time, first), last) for time in (mark.onset, mark.onset + mark.duration))
    kind = MovedAnnotation if abs(start - mark.onset) > 0.5 / sfreq else type(mark)
    return kind(start, stop - start, mark.description)


def onto_joined_samples(
    annotations: Iterable[Annotation], segments: Sequence[Segment], sfreq: float
) -> list[Annotation]:
    """Move annotations timed with the gaps onto their samples. One in a gap goes to the join."""
    onsets, spans = [segment.onset for segment in segments], sample_bounds(segments)

    def joined(time: float) -> float:
        index = max(bisect_right(onsets, time) - 1, 0)
        start, stop = spans[index]
        moved = start / sfreq + time - onsets[index]
        return moved if index == len(spans) - 1 else min(moved, stop / sfreq)

    def placed(mark: Annotation) -> Annotation:
        nearest = mark.onset + 0.5 / sfreq
        index = bisect_right(onsets, nearest) - 1
        recorded = index >= 0 and nearest < onsets[index] + segments[index].num_samples / sfreq
        start, stop = joined(mark.onset), joined(mark.onset + mark.duration)
        return (type(mark) if recorded else MovedAnnotation)(start, stop - start, mark.description)

    if len(segments) == 1 and not onsets[0]:
        return list(annotations)
    return list(map(placed, annotations))


def split_at_boundaries(
    segments: Sequence[Segment], annotations: Iterable[Annotation], sfreq: float
) -> tuple[list[Segment], list[Annotation]]:
    """Turn boundary marks into segments, and keep the other annotations that touch a sample."""
    spans = sample_bounds(segments)
    total = spans[-1][1]
    pauses: dict[int, float] = {}  # the seconds cut out, by the sample after them
    kept = []
    for mark in annotations:
        onset, duration, description = mark
        if not math.isfinite(onset):
            continue
        duration = duration if 0 < duration < math.inf else 0.0
        if description.lower() in (*_MNE_BOUNDARIES, CUT_LABEL):
            sample = first_sample_after(onset, sfreq)
            cut_out = duration if description.lower() == CUT_LABEL else 0.0
            if 0 < sample < total:
                pauses[sample] = pauses.get(sample, 0.0) + cut_out
                continue
            duration -= cut_out
        if onset + duration >= -1 / sfreq and onset <= total / sfreq:
            kept.append(clipped(type(mark)(float(onset), float(duration), description), sfreq))
    kept.sort(key=lambda annotation: annotation.onset)
    if not pauses:
        return list(segments), kept
    known = {start: segment.onset for (start, _), segment in zip(spans, segments, strict=True)}
    result, end = [], 0.0
    for start, stop in pairwise([*sorted(known.keys() | pauses.keys()), total]):
        onset = max(known[start], end) if start in known else end + pauses[start]
        result.append(Segment(onset, stop - start))
        end = onset + (stop - start) / sfreq
    return result, kept
