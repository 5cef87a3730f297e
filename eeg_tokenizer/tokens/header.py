"""The ids that open a sequence and say how to read it.

    <bos> <time> Cz Fp1 - F7 O1 + O2 <depth:4>

is three groups in the time layout with four codebooks: Cz, the bipolar Fp1-F7, and O1 with O2.
"""

from collections.abc import Sequence

from ..electrodes import NO_ELECTRODE
from .layouts import Layout
from .vocabulary import (
    BOS,
    ELECTRODE_IDS,
    ELECTRODE_OFFSET,
    LAYOUT_IDS,
    LAYOUTS,
    MINUS,
    PLUS,
    Vocabulary,
)

Choices = dict[str, Sequence[int]]  # the ids that may stand at a place, by what to call them


def write_header(
    layout: Layout, groups: Sequence[Sequence[Sequence[int]]], vocabulary: Vocabulary
) -> list[int]:
    """The header, without <bos>, for groups of (electrode, reference) pairs."""
    ids = [LAYOUT_IDS[LAYOUTS.index(layout.name)]]
    for group in groups:
        for member, (electrode, reference) in enumerate(group):
            if member:
                ids.append(PLUS)
            ids.append(ELECTRODE_OFFSET + electrode)
            if reference != NO_ELECTRODE:
                ids += [MINUS, ELECTRODE_OFFSET + reference]
    return [*ids, vocabulary.depth_ids[layout.depth - 1]]


class HeaderReader:
    """Takes a header an id at a time. `layout` is set once it is complete."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.ids: list[int] = []
        self.groups: list[list[list[int]]] = []  # of (electrode, reference) pairs
        self.layout: Layout | None = None
        self._layout_name = ""

    def choices(self) -> Choices:
        if not self.ids:
            return {"<bos>": [BOS], "a layout": LAYOUT_IDS}
        if self.ids[-1] == BOS:
            return {"a layout": LAYOUT_IDS}
        choices: Choices = {"an electrode": ELECTRODE_IDS}
        if self.ids[-1] in ELECTRODE_IDS:
            choices["a depth"] = self.vocabulary.depth_ids[: self.vocabulary.max_depth]
            if self.groups[-1][-1][1] == NO_ELECTRODE:
                choices["'-'"] = [MINUS]
            if len(self.groups[-1]) < self.vocabulary.max_group_size:
                choices["'+'"] = [PLUS]
        return choices

    def take(self, token: int) -> None:
        """Read the next id, which is one of `choices`."""
        if token in LAYOUT_IDS:
            self._layout_name = LAYOUTS[LAYOUT_IDS.index(token)]
        elif token in ELECTRODE_IDS:
            electrode = token - ELECTRODE_OFFSET
            if self.ids[-1] == MINUS:
                self.groups[-1][-1][1] = electrode
            elif self.ids[-1] == PLUS:
                self.groups[-1].append([electrode, NO_ELECTRODE])
            else:
                self.groups.append([[electrode, NO_ELECTRODE]])
        elif token in self.vocabulary.depth_ids:
            depth = self.vocabulary.depth_ids.index(token) + 1
            self.layout = Layout(self._layout_name, len(self.groups), depth)
        self.ids.append(token)
