"""What the sidecar files of a BIDS dataset add: kinds, bad channels, positions and events."""

import csv
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import first_line
from ...timeline import Annotation
from ..readers.stored import Stored, decode_text
from ..signal.units import is_blank

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_NOSE_FIRST_SYSTEMS = ("ctf", "eeglab", "eeglab-hj", "4dbti", "kityokogawa")  # x to the nose
_HEAD_SYSTEMS = ("captrak", "elektaneuromag", "neuromagelektamegin")
# The left ear, nasion and right ear of the fsaverage head, in metres of MNI space.
_MNI_LANDMARKS = [
    [-0.0806, -0.0291, -0.0413],
    [0.0015, 0.0851, -0.0348],
    [0.0844, -0.0285, -0.0413],
]


def apply_sidecars(stored: Stored) -> None:
    """Do nothing unless the file is named as BIDS asks. A broken sidecar costs a warning."""
    path = stored.files[0].absolute()
    if not (path.name.startswith("sub-") and path.stem.endswith(("_eeg", "_ieeg", "_meg"))):
        return
    steps = {"channels": _apply_channels, "electrodes": _apply_positions, "events": _apply_events}
    for kind, apply in steps.items():
        for sidecar in _sidecars(path, f"{kind}.tsv"):
            stored.files.append(sidecar)
            try:
                if apply(stored, sidecar):
                    break
            except (OSError, ValueError, LookupError, TypeError, csv.Error) as error:
                reason = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
                stored.warnings.append(f"ignored the sidecar {sidecar.name!r}: {reason}.")
                break


def _sidecars(path: Path, ending: str) -> Iterator[Path]:
    """The files that apply to `path` by BIDS inheritance, the most specific first."""
    own = set(path.name.split("_")[:-1])
    for folder in path.parents[:4]:  # modality, session, subject, dataset
        found = []
        for other in folder.glob(f"*{ending}"):
            *entities, last = other.name.split("_")
            shared = {entity for entity in entities if not entity.startswith("space-")}
            if last == ending and shared <= own:
                found.append((-len(shared), other))
        yield from (other for _, other in sorted(found))
        if (folder / "dataset_description.json").exists():
            return
        if not (folder == path.parent or folder.name.startswith(("sub-", "ses-"))):
            return


def _rows(path: Path) -> list[dict[str, str]]:
    header, *rows = csv.reader(decode_text(path.read_bytes()).splitlines(), delimiter="\t")
    names = [name.strip().lower() for name in header]
    return [dict(zip(names, map(str.strip, row), strict=False)) for row in rows if any(row)]


def _by_channel(stored: Stored, path: Path) -> list[dict[str, str]]:
    """Each channel's row, or an empty one."""
    rows = _rows(path)
    named = {row["name"].casefold(): row for row in rows} | {row["name"]: row for row in rows}
    labels = [channel.label.strip() for channel in stored.channels]
    return [named.get(label) or named.get(label.casefold(), {}) for label in labels]


def _apply_channels(stored: Stored, path: Path) -> bool:
    rows = _by_channel(stored, path)
    if not any(rows):
        raise ValueError("it names none of the file's channels")
    for channel, row in zip(stored.channels, rows, strict=True):
        if not is_blank(row.get("type", "")):
            channel.kind = row["type"].lower()
        if is_blank(channel.unit):
            channel.unit = row.get("units", "")
        if row.get("status", "").lower() == "bad":
            channel.fault = "marked bad in channels.tsv"
    return True


def _apply_positions(stored: Stored, path: Path) -> bool:
    """False if the positions are in a space that cannot be brought to the head frame."""
    described = path.with_name(path.name.replace("electrodes.tsv", "coordsystem.json"))
    if not described.is_file():
        return False
    stored.files.append(described)
    system = dict(json.loads(decode_text(described.read_bytes())))
    rows = _by_channel(stored, path)
    points = np.array([[_number(row.get(axis, "")) for axis in "xyz"] for row in rows])
    positions = _in_head_frame(points, system)
    if positions is None:
        return False
    for channel, point, position in zip(stored.channels, points, positions, strict=True):
        if point.any() and np.linalg.norm(position) < 0.25:
            channel.position = position
    return True


def _in_head_frame(points: np.ndarray, system: dict[str, Any]) -> np.ndarray | None:
    modality = "iEEG" if "iEEGCoordinateSystem" in system else "EEG"
    name = str(system.get(f"{modality}CoordinateSystem")).lower()
    if not (scale := _METRES.get(str(system.get(f"{modality}CoordinateUnits")))):
        return None
    points = points * scale
    if name in _HEAD_SYSTEMS:
        return points
    marks = system.get("AnatomicalLandmarkCoordinates")
    same_space = str(system.get("AnatomicalLandmarkCoordinateSystem")).lower() == name
    if same_space and isinstance(marks, dict) and {"LPA", "NAS", "RPA"} <= set(marks):
        scale = _METRES.get(str(system.get("AnatomicalLandmarkCoordinateUnits")), scale)
        return _by_landmarks(points, np.array([marks[m] for m in ("LPA", "NAS", "RPA")]) * scale)
    if name in _NOSE_FIRST_SYSTEMS:
        return points[:, [1, 0, 2]] * [-1, 1, 1]
    if name.startswith(("mni", "fsaverage", "icbm", "ixi")):
        return _by_landmarks(points, np.array(_MNI_LANDMARKS))
    return None


def _by_landmarks(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """The head frame has x through the ears and y through the nasion."""
    left, nasion, right = landmarks
    with np.errstate(invalid="ignore"):
        x = (right - left) / np.linalg.norm(right - left)
        origin = left + x * ((nasion - left) @ x)
        y = (nasion - origin) / np.linalg.norm(nasion - origin)
    return (points - origin) @ np.array([x, y, np.cross(x, y)]).T


def _apply_events(stored: Stored, path: Path) -> bool:
    """Add the events that the file's own annotations do not repeat."""
    own = {(round(onset * stored.sfreq), text) for onset, _, text in stored.annotations}
    for row in _rows(path):
        onset, duration = _number(row["onset"]), _number(row.get("duration", ""))
        names = (row.get(column, "") for column in ("trial_type", "value"))
        text = next((name for name in names if not is_blank(name)), "event")
        if not math.isfinite(onset):
            continue
        # The table rounds its onsets, and EEGLAB's boundaries lie halfway between two samples.
        near = (round(onset * stored.sfreq + nudge) for nudge in (-0.25, 0.25))
        if not any((sample, text) in own for sample in near):
            stored.annotations.append(Annotation(onset, duration, text))
    return True


def _number(text: str) -> float:
    return math.nan if is_blank(text) else float(text)
