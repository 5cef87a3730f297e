"""A recording's encoding as an Arrow table with a row for each window."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ...errors import ArgumentError
from ...tokens.encoding import EEGEncoding
from ...tokens.rows import to_row
from ..events import Event
from ..listing import COLUMNS

if TYPE_CHECKING:
    from ...codecs.base import CodecConfig

_SPAN = [("onset", pa.float64()), ("duration", pa.float64())]
_SAMPLES = [("channel", pa.int32()), ("start", pa.int64()), ("stop", pa.int64())]
_TOUCH = 1e-6  # seconds within which an event only touches a window

SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in COLUMNS),
        ("start", pa.float64()),
        ("duration", pa.float64()),
        # With ordinary lists, a batch of long recordings overflows the 32-bit offsets.
        ("codes", pa.large_list(pa.large_list(pa.large_list(pa.uint16())))),
        ("ch_names", pa.list_(pa.string())),
        ("groups", pa.list_(pa.list_(pa.int32()))),
        ("electrodes", pa.list_(pa.list_(pa.int16()))),
        ("positions", pa.list_(pa.list_(pa.float64()))),
        ("event_labels", pa.list_(pa.string())),
        ("events", pa.list_(pa.struct([*_SPAN, ("label", pa.string()), ("channel", pa.string())]))),
        ("annotations", pa.list_(pa.struct([*_SPAN, ("description", pa.string())]))),
        ("missing", pa.list_(pa.struct(_SAMPLES))),
        ("sfreq", pa.float64()),
        ("num_samples", pa.int64()),
        ("frame_rate", pa.float64()),
        ("codebook_size", pa.int32()),
        ("fingerprint", pa.string()),
        ("format_version", pa.int16()),
    ]
)


def window_frames(config: "CodecConfig", seconds: float) -> int:
    """The most frames that fit into `seconds` and can be decoded without their neighbours."""
    if not isinstance(seconds, Real) or not 0 < seconds < math.inf:
        raise ArgumentError(f"window_seconds is {seconds!r}; give a positive number.")
    blocks = math.floor(seconds * config.frame_rate / config.block_frames + 1e-6)
    if not blocks:
        raise ArgumentError(
            f"window_seconds is {seconds:g}, and this codec's shortest window lasts "
            f"{config.block_frames / config.frame_rate:g} s; give at least that."
        )
    return blocks * config.block_frames


def to_table(
    encoding: EEGEncoding, frames: int, origin: Mapping[str, Any], events: Sequence[Event] = ()
) -> pa.Table:
    """Cut each segment into windows of `frames`; the last of a segment may be shorter."""
    source: dict[str, Any] = {
        name: None if origin.get(name) is None else str(origin[name]) for name in COLUMNS
    }
    rows: list[dict[str, Any]] = [
        source | to_row(encoding.window(start, min(start + frames, last)))
        for first, last in encoding.segment_frames
        for start in range(first, last, frames)
    ]
    _add_events(rows, events)
    columns = [
        _codes_column([row["codes"] for row in rows])
        if field.name == "codes"
        else pa.array([row[field.name] for row in rows], field.type)
        for field in SCHEMA
    ]
    return pa.table(columns, schema=SCHEMA)


def count_codes(codes: pa.LargeListArray, counts: np.ndarray) -> None:
    """Add a column's codes to the (codebooks, codebook size) `counts`."""
    depth, size = counts.shape
    streams = codes.flatten().flatten()
    lengths = streams.value_lengths().to_numpy()
    places = np.repeat(np.tile(np.arange(depth) * size, len(streams) // depth), lengths)
    places += streams.flatten().to_numpy()
    counts += np.bincount(places, minlength=counts.size).reshape(counts.shape)


def _codes_column(windows: Sequence[np.ndarray]) -> pa.LargeListArray:
    """(groups, codebooks, frames) arrays as nested lists, with no Python object for a code."""
    groups, depth, _ = windows[0].shape
    column = pa.array(np.concatenate([codes.ravel() for codes in windows]))
    for lengths in (
        np.repeat([codes.shape[-1] for codes in windows], groups * depth),
        np.full(len(windows) * groups, depth),
        np.full(len(windows), groups),
    ):
        column = pa.LargeListArray.from_arrays(np.append(0, lengths.cumsum()), column)
    return column


def _add_events(rows: list[dict[str, Any]], events: Sequence[Event]) -> None:
    """Give each row the events that overlap it, cut to it and timed from its start."""
    onsets = np.array([event.onset for event in events])
    ends = onsets + [event.duration for event in events]
    for row in rows:
        start, stop = row["start"], row["start"] + row["duration"]
        inside = (onsets < stop - _TOUCH) & ((onsets >= start - _TOUCH) | (ends > start + _TOUCH))
        row["events"] = []
        for index in np.flatnonzero(inside).tolist():
            onset = max(onsets[index], start)
            duration = max(min(ends[index], stop) - onset, 0.0)
            row["events"].append(events[index]._replace(onset=onset - start, duration=duration))
        labels = {event.label for event in row["events"]}
        row["event_labels"] = sorted(labels | {note["description"] for note in row["annotations"]})
