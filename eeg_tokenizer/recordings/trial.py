"""A labelled stretch of a recording."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Trial(NamedTuple):
    """An epoch of the source, or a stretch around an event. It counts in joined samples."""

    start: int
    stop: int
    event: int  # where its event is, which may lie outside it
    label: str | None  # None for an epoch without an event
    metadata: Mapping[str, Any]  # an epoch's row of MNE's metadata, as JSON values
