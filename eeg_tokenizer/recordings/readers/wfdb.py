"""WFDB records, as PhysioNet and I-CARE have them."""

import re
from bisect import bisect_left
from pathlib import Path

import numpy as np

from ...errors import RecordingError, import_extra
from ...timeline import Segment
from ..filenames import wfdb_files
from ..limits import check_channel_count, check_duration, check_rate
from .stored import Channel, Read, Stored, decode_text

_DIFFERENCES = "8"  # the one sample format that cannot be read from its middle


def wfdb_header(path: Path) -> Path | None:
    """The header of the record that `path` is or holds the samples of."""
    if path.suffix not in (".hea", ".dat", ".mat"):
        return None
    header = path.with_suffix(".hea")
    return header if path == header or path in wfdb_files(header) else None


def read_wfdb(path: Path) -> Stored:
    wfdb = import_extra("wfdb", "formats", "reading WFDB")
    name = str(path.absolute().with_suffix(""))
    header = wfdb.rdheader(name, rd_segments=True)
    # A record of several segments describes its signals in the first.
    signals = next(filter(None, getattr(header, "segments", None) or [header]))
    check_channel_count(signals.n_sig)
    for file in set(signals.file_name) - {"~"}:
        if not (path.parent / file).is_file():
            raise RecordingError(f"its WFDB signal file {file!r} is missing; put it beside it.")
    per_frame = [count or 1 for count in signals.samps_per_frame]
    check_rate(sfreq := float(header.fs) * max(per_frame))
    whole = None
    if not header.sig_len or _DIFFERENCES in signals.fmt:
        whole = wfdb.rdrecord(name, smooth_frames=False)
    claimed = header.sig_len or whole.sig_len  # type: ignore[union-attr]
    check_duration(claimed / header.fs)

    def frames(indices: list[int], first: int, last: int) -> np.ndarray:
        if whole:
            count = per_frame[indices[0]]
            return np.array([whole.e_p_signal[n][first * count : last * count] for n in indices])
        return np.array(wfdb.rdrecord(name, first, last, indices, smooth_frames=False).e_p_signal)

    def is_missing(frame: int) -> bool:
        try:
            frames(list(range(signals.n_sig))[-1:], frame, frame + 1)
        except Exception:  # the library fails in many ways beyond the end
            return True
        return False

    def reader(indices: list[int], gains: np.ndarray) -> Read:
        count = per_frame[indices[0]]

        def read(start: int, stop: int) -> np.ndarray:
            if start == stop:
                return np.empty((len(indices), 0))
            values = frames(indices, start // count, -(-stop // count))
            return values[:, start % count :][:, : stop - start] * gains[:, None]

        return read

    held = bisect_left(range(claimed), True, key=is_missing) if is_missing(claimed - 1) else claimed
    if not held:
        frames([0], 0, 1)  # for the library's reason
    described = zip(signals.sig_name, _units(path, signals.units), per_frame, strict=True)
    stored = Stored(
        channels=[Channel(n or "", unit, sfreq=header.fs * count) for n, unit, count in described],
        sfreq=sfreq,
        segments=[Segment(0.0, held * max(per_frame))] if held else [],
        reader=reader,
        files=[path, *wfdb_files(path)],
    )
    if held < claimed:
        stored.note_cut(held / header.fs, claimed / header.fs)
    return stored


def _units(header: Path, units: list[str]) -> list[str]:
    """The library drops the micro sign, which leaves volts. I-CARE has only "nu", for no unit."""
    spelled = re.findall(r"(?m)^\s*[^#\s]+\s+\S+\s+([^\s]*)", decode_text(header.read_bytes()))[1:]
    if len(spelled) == len(units):
        units = [gain.partition("/")[2] or unit for gain, unit in zip(spelled, units, strict=True)]
    return [""] * len(units) if {unit.lower() for unit in units} == {"nu"} else units
