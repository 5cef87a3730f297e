"""What all formats that MNE reads have in common.

MNE's readers insist on their own suffixes and on tidy headers. So they are shown stand-ins in a
scratch folder, links and repaired headers, and then pointed back at the real samples.
"""

import re
import shutil
import tempfile
import warnings
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np

from ...errors import RecordingError
from ...timeline import Segment
from .mne_objects import read_raw
from .silence import silent_stdout
from .stored import Stored, decode_text

_LARGEST_HEADER = 2**26


@contextmanager
def quietly() -> Iterator[None]:
    with silent_stdout(), warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")
        yield


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="eeg-tokenizer-") as folder:
        yield Path(folder)


def link(stand_in: Path, real: Path) -> Path:
    try:
        stand_in.symlink_to(real.absolute())
    except OSError:  # Windows allows links only in developer mode
        shutil.copyfile(real, stand_in)
    return stand_in


def hollow_copy(stand_in: Path, header: bytes, data_size: int, ending: bytes) -> Path:
    """A sparse file with a repaired header and ending, for a reader that opens no sample."""
    with stand_in.open("wb") as file:
        file.write(header)
        file.seek(len(header) + data_size)
        file.write(ending)
    return stand_in


def set_private(raw: mne.io.BaseRaw, key: str, value: object) -> bool:
    """Change what MNE has noted of a file. False if this version of MNE notes it elsewhere."""
    notes = getattr(raw, "_raw_extras", None)
    if not (isinstance(notes, list) and isinstance(notes[0], dict) and key in notes[0]):
        return False
    notes[0][key] = value
    return True


def describe(raw: mne.io.BaseRaw, *files: Path, samples: Path | None = None) -> Stored:
    """A Raw that MNE has just opened, as far as its file goes. `samples` is the real data file."""
    if samples:
        raw.filenames = [samples]
    stored = read_raw(raw)
    stored.files[:0] = files
    for channel in stored.channels:
        channel.fault = channel.fault and f"{channel.fault} in the file"
    stored.states_sample_type = not isinstance(raw, mne.io.Raw)
    claimed = int(raw.n_times)
    if claimed and not raw.preload and not _has_sample(stored, claimed - 1):
        held = bisect_left(range(claimed), True, key=lambda sample: not _has_sample(stored, sample))
        if not held:
            raise claims_too_much(f"{claimed} samples")
        stored.segments = [Segment(0.0, held)]
        stored.note_cut(held / stored.sfreq, claimed / stored.sfreq)
    return stored


def restate(stored: Stored, units: Sequence[str], factors: Sequence[float]) -> Stored:
    """Undo MNE's conversion to volts by `factors`, so that the file's own units are judged."""
    reader, scales = stored.reader, np.array(factors, float)
    stored.reader = lambda indices, gains: reader(indices, gains * scales[indices])
    for channel, unit in zip(stored.channels, units, strict=True):
        channel.unit = unit
    return stored


def in_microvolts(stored: Stored, factor: float = 1e6) -> Stored:
    return restate(stored, ["uV"] * len(stored.channels), [factor] * len(stored.channels))


def relabel(stored: Stored, labels: Sequence[str]) -> Stored:
    """Give back the file's own labels, without the kinds that MNE guessed."""
    for channel, label in zip(stored.channels, labels, strict=True):
        channel.label, channel.kind = label, ""
    return stored


def read_sections(path: Path) -> dict[str, list[str]]:
    """The lines of an INI-like header, by section in lower case."""
    if path.stat().st_size > _LARGEST_HEADER:
        raise RecordingError(f"{path.name!r} is too large to be a header; check the file.")
    sections: dict[str, list[str]] = {"": []}
    lines = sections[""]
    for line in map(str.strip, re.split(r"[\r\n]+", decode_text(path.read_bytes()))):
        if line.startswith("[") and line.endswith("]"):
            lines = sections.setdefault(line[1:-1].lower(), [])
        elif line and not line.startswith(";"):
            lines.append(line)
    return sections


class Settings(dict[str, str]):
    """The `key=value` lines of a header, by key in lower case."""

    def __init__(self, lines: Sequence[str] | None) -> None:
        pairs = (line.partition("=") for line in lines or ())
        super().__init__((key.strip().lower(), value.strip()) for key, _, value in pairs)

    def __missing__(self, key: str) -> str:
        raise RecordingError(f"its header is malformed: it lacks {key!r}; export it again.")

    def number(self, key: str) -> float:
        try:
            return float(self[key].replace(",", "."))
        except ValueError:
            raise RecordingError(
                f"its header is malformed: {key} is {self[key]!r}; export it again."
            ) from None


def claims_too_much(claim: str) -> RecordingError:
    return RecordingError(
        f"its header claims {claim}, which the file does not hold; check that it is whole."
    )


def unsupported(feature: str) -> RecordingError:
    return RecordingError(f"it has {feature}, which cannot be read; export it as EDF.")


def _has_sample(stored: Stored, sample: int) -> bool:
    try:
        stored.reader([0], np.ones(1))(sample, sample + 1)
    except Exception:  # each reader fails in its own way beyond the end
        return False
    return True
