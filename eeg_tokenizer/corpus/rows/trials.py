"""Finding a recording's trials, and reading them as if they were all that it held."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from ...errors import ArgumentError, RecordingError, warn
from ...recordings.recording import Recording
from ...recordings.signal.preprocessing import SAMPLES_PER_READ
from ...recordings.trial import Trial
from ...timeline import Segment, bounds, sample_bounds

_NAMES_SHOWN = 8

Span = tuple[int, int]  # a start and a stop in joined samples


@dataclass(frozen=True)
class TrialChoice:
    """Which events make trials, and which stretch around each."""

    events: tuple[str, ...] = ()  # with none, a source's epochs are its only trials
    window: tuple[float, float] | None = None  # seconds from the event; by default, its own length

    @classmethod
    def of(cls, events: Any, event_window: Any) -> Self:
        """Check the `events` and `event_window` that a user gave."""
        if events is None:
            if event_window is not None:
                raise ArgumentError("event_window needs events; name those that make trials.")
            return cls()
        is_list = isinstance(events, Iterable) and not isinstance(events, str | bytes)
        names = list(events) if is_list else [events]
        if not names or not all(isinstance(name, str | Integral) for name in names):
            raise ArgumentError(f"events is {events!r}; give a list of event names.")
        window = None if event_window is None else _checked_window(event_window)
        return cls(tuple(sorted(set(map(str, names)))), window)

    def as_json(self) -> dict[str, Any]:
        settings = {"events": self.events, "event_window": self.window}
        return {name: list(value) for name, value in settings.items() if value}

    def find(self, recording: Recording, frame_rate: float) -> list[Trial]:
        """The trials, in order of time. There are none if the recording is to be taken whole."""
        trials = recording.epochs
        if self.events:
            events = recording.epochs or _annotations_as_trials(recording)
            trials = [event for event in events if event.label in self.events]
            if not trials:
                raise RecordingError(_no_such_events(self.events, events))
            if self.window:
                trials = _around_events(trials, self.window, recording)
            elif not recording.epochs:
                trials = _split_at_gaps(trials, recording)
        return [_without_end_point(trial, recording.sfreq / frame_rate) for trial in trials]


def only_trials(recording: Recording, trials: Sequence[Trial]) -> Recording:
    """A recording with a segment for each trial, so that the frames of each start with it."""
    firsts = [start for start, _ in sample_bounds(recording.segments)]
    segments = []
    for trial in trials:
        index = bisect_right(firsts, trial.start) - 1
        onset = recording.segments[index].onset + (trial.start - firsts[index]) / recording.sfreq
        segments.append(Segment(onset, trial.stop - trial.start))
    read = _trial_reader(recording, trials)
    return replace(
        recording, segments=segments, read=read, annotations=[], epochs=[], calibrations=None
    )


def _checked_window(window: Any) -> tuple[float, float]:
    try:
        start, stop = map(float, window)
    except (TypeError, ValueError):
        start = stop = math.nan
    if isinstance(window, str) or not -math.inf < start < stop < math.inf:
        raise ArgumentError(
            f"event_window is {window!r}; give a start and a later stop in seconds from the "
            "event, such as (-0.2, 0.8)."
        )
    return start, stop


def _annotations_as_trials(recording: Recording) -> list[Trial]:
    spans = {
        (round(onset * recording.sfreq), round((onset + duration) * recording.sfreq), text)
        for onset, duration, text in recording.annotations
    }
    return [Trial(start, stop, start, text, {}) for start, stop, text in sorted(spans)]


def _no_such_events(wanted: Sequence[str], events: Sequence[Trial]) -> str:
    counts = Counter(event.label for event in events if event.label is not None)
    names = ", ".join(repr(name) for name, _ in counts.most_common(_NAMES_SHOWN))
    found = f"its most frequent are {names}" if names else "it has no events at all"
    return f"It has no event named {' or '.join(map(repr, wanted))}; {found}."


def _around_events(
    events: Sequence[Trial], window: tuple[float, float], recording: Recording
) -> list[Trial]:
    """The window around each event, where it lies within the event's epoch or segment."""
    shift = round(window[0] * recording.sfreq)
    length = max(1, round((window[1] - window[0]) * recording.sfreq))
    segments = sample_bounds(recording.segments)
    firsts = [start for start, _ in segments]
    distinct = {(event.start, event.label): event for event in events}
    trials = []
    for event in distinct.values():
        low, high = segments[bisect_right(firsts, event.start) - 1]
        start = event.event + shift
        if low <= start and start + length <= high:
            trials.append(event._replace(start=start, stop=start + length))
    fault = "would reach beyond the signal, an epoch or a gap"
    lost = len(distinct) - len(trials)
    _report_lost(recording, lost, len(distinct), fault, "give a shorter event_window")
    return trials


def _split_at_gaps(events: Sequence[Trial], recording: Recording) -> list[Trial]:
    """The stretches that the events last, in a piece for each segment."""
    segments = sample_bounds(recording.segments)
    trials, lost = [], 0
    for event in events:
        spans = [(max(event.start, low), min(event.stop, high)) for low, high in segments]
        pieces = [event._replace(start=start, stop=stop) for start, stop in spans if start < stop]
        trials += pieces
        lost += not pieces
    _report_lost(recording, lost, len(events), "have no duration", "give an event_window")
    return sorted(trials, key=lambda trial: trial.start)


def _report_lost(recording: Recording, lost: int, total: int, fault: str, remedy: str) -> None:
    """Warn of the trials that are left out, or raise if that is all of them."""
    if lost == total:
        raise RecordingError(f"All {total} of its trials {fault}; {remedy}.")
    if lost:
        name = recording.files[0] if recording.files else "The recording"
        warn(f"{name}: {lost} of its {total} trials {fault}, and are left out.")


def _without_end_point(trial: Trial, samples_per_frame: float) -> Trial:
    """Drop what would cost a frame more, if it is only MNE's inclusive end, or rounding."""
    length = trial.stop - trial.start
    whole = math.floor(length / samples_per_frame + 1e-6) * samples_per_frame
    if whole >= 1 and length - whole < 2 - 1e-6:
        return trial._replace(stop=trial.start + min(length, int(whole + 1e-6)))
    return trial


def _trial_reader(recording: Recording, trials: Sequence[Trial]) -> Callable[..., np.ndarray]:
    """A `read` over the trials laid end to end."""
    places = bounds(trial.stop - trial.start for trial in trials)
    firsts = [first for first, _ in places]
    channels = len(recording.ch_names)

    def read(start: int, stop: int) -> np.ndarray:
        spans = []
        for index in range(bisect_right(firsts, start) - 1, bisect_left(firsts, stop)):
            first, last = places[index]
            shift = trials[index].start - first
            spans.append((max(start, first) + shift, min(stop, last) + shift))
        signal, done = np.empty((channels, stop - start)), 0
        # Trials that lie close are read together, since every read pays for the filters' reach.
        for nearby in _nearby_spans(spans, SAMPLES_PER_READ // channels):
            origin = min(low for low, _ in nearby)
            stretch = recording.read(origin, max(high for _, high in nearby))
            for low, high in nearby:
                signal[:, done : done + high - low] = stretch[:, low - origin : high - origin]
                done += high - low
        return signal

    return read


def _nearby_spans(spans: Sequence[Span], samples: int) -> Iterator[Sequence[Span]]:
    """Runs of spans that end within `samples` of the first one's start."""
    first = 0
    for index, (_, stop) in enumerate(spans):
        if index > first and stop - spans[first][0] > samples:
            yield spans[first:index]
            first = index
    if spans:
        yield spans[first:]
