"""An event from a label file."""

from typing import NamedTuple


class Event(NamedTuple):
    onset: float  # seconds from the start of the recording, gaps included
    duration: float
    label: str
    channel: str | None = None  # None if it concerns all
