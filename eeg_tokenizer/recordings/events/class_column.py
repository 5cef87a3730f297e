"""Finding the column that names the events of a table."""

import re
from collections.abc import Mapping, Sequence

from ..readers.tables.cells import is_text
from ..signal.units import is_blank

_TIMES_AND_COUNTERS = re.compile(
    r"|trials?|hed|channels?|rt|.*(onset|offset|duration|sample|time|latency|index|number).*"
    r"|(.*_)?(id|no|nr|num|n)"
)
_CLASS_WORDS = re.compile(r"type|label|class|stage|condition|categor|event|stim(?!_file)|trig|mark")


def class_columns(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """The columns that may hold the class, the likeliest first.

    Those whose name says so are all that count, if there are any. Words come before codes.
    """
    filled = {name: [c for c in cells if not is_blank(c)] for name, cells in columns.items()}
    usable = [
        name
        for name, cells in filled.items()
        if cells
        and (name == "event_id" or not _TIMES_AND_COUNTERS.fullmatch(name.lower()))
        and all(is_text(cell) or re.fullmatch(r"-?\d+([.,]0*)?", cell) for cell in cells)
    ]
    named = [name for name in usable if _CLASS_WORDS.search(name.lower())]
    return sorted(named or usable, key=lambda name: not is_text(filled[name][0]))
