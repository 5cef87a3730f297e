"""Which class a row belongs to, by its label or by its events."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..errors import ArgumentError
from ..tokens.encoding import EEGEncoding


def class_names(classes: Iterable[Any] | Mapping[int, str]) -> list[str]:
    """The names in order of their ids, as the text that a model's config can save."""
    if isinstance(classes, Mapping):
        classes = [classes[index] for index in sorted(classes)]
    listed = isinstance(classes, Iterable) and not isinstance(classes, str)
    names = [str(name) for name in classes if name is not None] if listed else []
    if len(names) < 2 or len(set(names)) < len(names):
        raise ArgumentError(f"classes is {classes!r}; give a list of two or more distinct labels.")
    return names


def class_of_label(row: Any, names: Sequence[str]) -> int | None:
    """The id of a row's `label`, or None if it has none."""
    label: Any = row.get("label") if isinstance(row, Mapping) else None
    label = label.item() if hasattr(label, "item") else label
    if label is None or label != label:  # an array's format turns None into NaN
        return None
    if str(label) in names:
        return names.index(str(label))
    if isinstance(label, float) and label.is_integer():
        return class_of_label({"label": int(label)}, names)
    # A ClassLabel column of `datasets` holds ids.
    if label in range(len(names)) and not any(name.lstrip("-").isdigit() for name in names):
        return int(label)
    raise ArgumentError(
        f"A row has the label {label!r}, and the classes are {list(names)}; add it to them, or "
        "filter such rows out."
    )


def class_of_events(
    row: Any, encoding: EEGEncoding, names: Sequence[str], background: str | None
) -> int | None:
    """The id of the class whose events cover most of a row, or else that of the background."""
    events = row.get("events") if isinstance(row, Mapping) else None
    spans = [(e["onset"], e["duration"], e["label"]) for e in (() if events is None else events)]
    covered: dict[str, float] = {}
    ends: dict[str, float] = {}
    for onset, duration, name in sorted([*spans, *encoding.annotations]):
        if name in names and name != background:
            # An event may be listed once for each channel, and its time counts only once.
            start, stop = max(float(onset), ends.get(name, 0.0)), float(onset + duration)
            covered[name] = covered.get(name, 0.0) + max(0.0, stop - start)
            ends[name] = max(start, stop)
    longest = max(covered, key=covered.__getitem__, default=background)
    return None if longest is None else names.index(longest)
