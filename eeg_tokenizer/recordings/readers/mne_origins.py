"""A caller's Raw, with what MNE left behind in its file, so that both are read alike."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from ...errors import ArgumentError
from ...timeline import Annotation, sample_bounds
from ..gaps import CUT_LABEL
from .ant import mark_pauses
from .mne_objects import read_epochs, read_raw
from .stored import Channel, Stored

# MNE brings the channels of these formats to one rate, which is right only if read in one piece.
_MIXED_RATE_SUFFIXES = (".edf", ".bdf", ".gdf")
_QUICK_SUFFIXES = (*_MIXED_RATE_SUFFIXES, ".eeg", ".dat")  # their headers cost little to read


class _Origin(NamedTuple):
    channels: dict[str, Channel]  # by label
    pauses: list[tuple[float, float]]  # where among the joined samples and how long, in seconds


def read_mne_object(source: Any, read_path: Callable[[Path], Stored]) -> Stored:
    if isinstance(source, mne.BaseEpochs):
        return read_epochs(source)
    if not isinstance(source, mne.io.BaseRaw):
        raise ArgumentError(f"the source is an MNE {type(source).__name__}; give a Raw or Epochs.")
    paths = [path for path in source.filenames if path]
    in_file, pauses = _look_into(paths[0], read_path) if paths else _Origin({}, [])
    # MNE numbers the labels that repeat. A channel that was renamed has no original.
    originals = [
        in_file.get(name) or in_file.get(re.sub(r"-\d+$", "", name)) for name in source.ch_names
    ]
    rates = {ch.file_sfreq for ch in (originals if all(originals) else in_file.values()) if ch}
    may_be_mixed = any(path.suffix.lower() in _MIXED_RATE_SUFFIXES for path in paths)
    must_load = may_be_mixed and not source.preload and rates != {source.info["sfreq"]}
    stored = read_raw(source.copy().load_data(verbose="error") if must_load else source)
    if len(paths) == 1:  # else the Raw was joined from several, and its times are not the file's
        start = source.first_time
        stored.annotations += [Annotation(at - start, span, CUT_LABEL) for at, span in pauses]
        if type(source).__name__ == "RawANT" and paths[0].is_file():
            mark_pauses(stored, paths[0], paths[0], start)
    # MNE types a Nihon Kohden channel by its letters, so that FZ is `misc`.
    guessed_kinds = ("eeg", "misc", "bio") if type(source).__name__ == "RawNihon" else ("eeg",)
    for channel, original in zip(stored.channels, originals, strict=True):
        if original:
            channel.file_unit, channel.file_sfreq = original.unit, original.file_sfreq
            if channel.kind in guessed_kinds:
                channel.kind, channel.kind_is_stated = original.kind, original.kind_is_stated
            # Once a Raw is loaded, its bad channels may have been interpolated.
            if not (source.preload and original.fault.startswith("marked bad")):
                channel.fault = channel.fault or original.fault
    return stored


def _look_into(path: Path, read_path: Callable[[Path], Stored]) -> _Origin:
    """What a file says, or nothing if it is gone or would be slow to open."""
    if path.suffix.lower() in _QUICK_SUFFIXES:
        with suppress(Exception):  # the Raw itself is all that is needed
            if path.name.startswith("sub-"):  # its BIDS sidecars may change while it does not
                return _read_origin.__wrapped__(path, read_path, 0)
            return _read_origin(path, read_path, path.stat().st_mtime_ns)
    return _Origin({}, [])


@lru_cache(maxsize=4)  # for a caller who encodes many crops of one Raw
def _read_origin(path: Path, read_path: Callable[[Path], Stored], modified: int) -> _Origin:
    stored = read_path(path)
    for index, channel in enumerate(stored.channels):
        channel.file_sfreq = stored.recorded_rate_of(index)
    joined = np.array(sample_bounds(stored.segments))[:, 0] / stored.sfreq
    lengths = np.diff([segment.onset for segment in stored.segments] - joined)
    pauses = list(zip(joined[1:].tolist(), lengths.tolist(), strict=True))
    return _Origin({channel.label: channel for channel in stored.channels}, pauses)
