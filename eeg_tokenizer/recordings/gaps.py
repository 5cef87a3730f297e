"""Turning what sources say of pauses into segments."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence

from ..timeline import Annotation, Segment, sample_bounds

_MNE_BOUNDARIES = ("bad boundary", "edge boundary")
CUT_LABEL = "boundary"  # as EEGLAB marks a join; its duration is the time cut out


class MovedAnnotation(Annotation):
    """One that began where nothing was recorded, so that its onset is not that of its event."""

    __slots__ = ()


def first_sample_after(mark: float, sfreq: float) -> int:
    """Sources mark a join on the first sample after it, or half a sample before that."""
    return math.floor(mark * sfreq + 0.75)


def lay_out(onsets: Iterable[float], lengths: Iterable[int], sfreq: float) -> list[Segment]:
    """Segments at their onsets, but never before the one before has ended, or at NaN."""
    segments, end = [], 0.0
    for onset, length in zip(onsets, lengths, strict=True):
        if length > 0:
            segments.append(Segment(float(onset) if end < onset < math.inf else end, int(length)))
            end = segments[-1].onset + length / sfreq
    return segments


def segments_from_starts(starts: dict[int, float], num_samples: int, sfreq: float) -> list[Segment]:
    """Segments from the onset, or NaN, of each sample that follows a pause."""
    firsts = [0, *sorted(sample for sample in starts if 0 < sample < num_samples)]
    lengths = (stop - start for start, stop in zip(firsts, [*firsts[1:], num_samples], strict=True))
    return lay_out((starts[first] if first else 0.0 for first in firsts), lengths, sfreq)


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
    pauses: dict[int, float] = {}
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
            duration = max(duration + min(onset, 0.0), 0.0)
            kind = MovedAnnotation if onset < -0.5 / sfreq else type(mark)
            kept.append(kind(max(float(onset), 0.0), float(duration), description))
    kept.sort(key=lambda annotation: annotation.onset)
    if not pauses:
        return list(segments), kept
    known = {start: segment.onset for (start, _), segment in zip(spans, segments, strict=True)}
    firsts = sorted(known.keys() | pauses.keys())
    result, end = [], 0.0
    for start, stop in zip(firsts, [*firsts[1:], total], strict=True):
        onset = max(known[start], end) if start in known else end + pauses[start]
        result.append(Segment(onset, stop - start))
        end = onset + (stop - start) / sfreq
    return result, kept
