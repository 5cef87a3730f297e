"""TUH's event files. Those of BIDS come with the recording, as its annotations."""

import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..errors import RecordingError, first_line
from ..recordings.channels.referencing import TCP

_CSV_HEADER = "channel,start_time,stop_time,label"
_REC_START = re.compile(r"\s*\d+,[\d. ]+,[\d. ]+, *\d+\s")
_PEEK_BYTES = 16384
_TUEV_LABELS = dict(zip("123456", ("spsw", "gped", "pled", "eyem", "artf", "bckg"), strict=True))


class Event(NamedTuple):
    onset: float  # seconds from the start of the recording, gaps included
    duration: float
    label: str
    channel: str | None  # None if it concerns all


def read_events(recording: Path) -> list[Event]:
    """The distinct events in a recording's event files, in order of onset."""
    events: dict[Event, None] = {}
    for suffix, parse in _PARSERS.items():
        path = recording.parent / (recording.stem + suffix)
        if path == recording or not os.path.isfile(path):  # noqa: PTH113 (Path.is_file can raise)
            continue
        try:
            lines = path.read_text("utf-8-sig", "replace").splitlines()
            for event in parse([line for line in lines if line.strip()]):
                if not (math.isfinite(event.onset) and 0 <= event.duration < math.inf):
                    raise ValueError(f"an event at {event.onset} s lasts {event.duration} s")
                events[event] = None
        except (OSError, ValueError) as error:
            raise RecordingError(
                f"Cannot read the events in {path.name} ({first_line(error)}); mend or remove it."
            ) from error
    return sorted(events, key=lambda event: event.onset)


def is_event_file(path: str) -> bool:
    """Whether a file holds events, which without their recording would pass for a table of EEG."""
    if not path.endswith((".csv", ".rec")):
        return False
    try:
        with Path(path).open("rb") as file:
            start = file.read(_PEEK_BYTES).decode("utf-8-sig", "replace")
    except OSError:
        return False  # opening it as a recording reports the reason
    if path.endswith(".rec"):
        return bool(_REC_START.match(start))
    return _csv_rows(start.splitlines()) is not None


def _csv_rows(lines: list[str]) -> list[str] | None:
    """Any table can be called .csv, so only TUH's header makes it events."""
    rows = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    return rows[1:] if rows and rows[0].replace(" ", "").startswith(_CSV_HEADER) else None


def _parse_csv(lines: list[str]) -> Iterator[Event]:
    for row in _csv_rows(lines) or ():
        channel, start, stop, label, *_ = map(str.strip, row.split(","))
        yield _between(start, stop, label, None if channel == "TERM" else channel)


def _parse_tse(lines: list[str]) -> Iterator[Event]:
    for line in lines:
        if not line.lstrip().startswith(("version", "#")):
            start, stop, label, *_ = line.split()
            yield _between(start, stop, label, None)


def _parse_rec(lines: list[str]) -> Iterator[Event]:
    pairs = TCP.split()
    # .rec is also an old suffix of EDF, whose first field is a padded zero.
    for line in [] if lines and lines[0].startswith("0       ") else lines:
        channel, start, stop, code = map(str.strip, line.split(","))
        pair = pairs[int(channel)] if 0 <= int(channel) < len(pairs) else channel
        yield _between(start, stop, _TUEV_LABELS.get(code, code), pair)


def _between(start: str, stop: str, label: str, channel: str | None) -> Event:
    return Event(float(start), float(stop) - float(start), label, channel)


_PARSERS: dict[str, Callable[[list[str]], Iterator[Event]]] = {
    ".csv": _parse_csv,
    ".csv_bi": _parse_csv,
    ".tse": _parse_tse,
    ".tse_bi": _parse_tse,
    ".rec": _parse_rec,
}
