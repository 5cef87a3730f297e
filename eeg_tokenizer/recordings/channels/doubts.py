"""The warning about channels whose kind is in doubt."""

from collections.abc import Sequence
from itertools import groupby

from ...errors import EEGTokenizerWarning

_MOST_SPELLED_OUT = 24  # beyond this, neighbours of one row are named by the first and the last


class DoubtfulChannels(EEGTokenizerWarning):
    """Channels were left out that may be brain signal, or kept although their kind is unknown."""

    left_out: Sequence[str] = ()  # labels
    kept: Sequence[str] = ()


def describe_doubts(left_out: Sequence[str], kept: Sequence[str]) -> str:
    clauses = [
        f"{verb} {_name_all(labels)}, {why}"
        for verb, labels, why in [
            ("left out", left_out, "which may be brain signal (`left_out` says why)"),
            ("kept", kept, "whose kind is unknown"),
        ]
        if labels
    ]
    return f"{', and '.join(clauses)}; to choose the channels yourself, pass picks= (--picks)."


def _name_all(labels: Sequence[str]) -> str:
    if len(labels) <= _MOST_SPELLED_OUT:
        return ", ".join(map(repr, labels))
    rows = groupby(labels, lambda label: [letter for letter in label if not letter.isdigit()])
    shown = ([*map(repr, row)] for _, row in rows)
    return ", ".join(f"{row[0]} to {row[-1]}" if row[3:] else ", ".join(row) for row in shown)
