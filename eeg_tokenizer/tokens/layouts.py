"""The orders in which codes can stand in a sequence.

A layout is written down as a plan: an array shaped like the ids, which holds at each place either
the index of a code among the flattened (frames, groups, codebooks), or a marker's id, negated.
Building gathers through the plan and reverting scatters through it, so the two cannot disagree.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ArgumentError
from ..timeline import bounds
from .vocabulary import EMPTY, GAP, LAYOUTS, NEXT

FLAT_LAYOUTS = ("time", "channel")


@dataclass(frozen=True)
class Layout:
    name: str
    num_groups: int
    depth: int

    def __post_init__(self) -> None:
        if self.name not in LAYOUTS:
            raise ArgumentError(f"layout is {self.name!r}; give one of {', '.join(LAYOUTS)}.")

    @property
    def step_shape(self) -> tuple[int, ...]:
        """A step is one id in a flat layout, and an id for each codebook in the others."""
        return () if self.name in FLAT_LAYOUTS else (self.depth,)

    def plan(self, lengths: Sequence[int]) -> np.ndarray:
        """(steps, *step_shape) for segments of these many frames."""
        shape = (sum(lengths), self.num_groups, self.depth)
        codes = np.arange(np.prod(shape)).reshape(shape)
        if self.name != "channel":
            return self._by_time(codes, lengths)
        runs = [self._by_time(codes[:, [group]], lengths) for group in range(self.num_groups)]
        return self._joined(runs, NEXT)

    def locate(self, plan: np.ndarray) -> np.ndarray:
        """(3, *plan.shape): the frame, group and codebook at each place; -1 at a marker."""
        rest, codebook = np.divmod(plan, self.depth)
        return np.where(plan < 0, -1, [*np.divmod(rest, self.num_groups), codebook])

    def segment_lengths(self, steps: np.ndarray) -> list[int]:
        """The frames that these ids have begun in each segment, which their markers tell."""
        leading = steps[:, 0] if self.step_shape else steps
        if self.name == "channel":
            leading = _up_to_marker(NEXT, leading)
        gaps = np.flatnonzero(leading == GAP)
        pieces = [leading[a:b] for a, b in zip([0, *gaps + 1], [*gaps, None], strict=True)]
        if self.name == "delayed":
            pieces = [_up_to_marker(EMPTY, piece) for piece in pieces]
        groups = 1 if self.name == "channel" else self.num_groups
        steps_per_frame = groups if self.step_shape else groups * self.depth
        return [max(1, -(-len(piece) // steps_per_frame)) for piece in pieces]

    def _by_time(self, codes: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
        segments = [codes[start:stop] for start, stop in bounds(lengths)]
        if self.name == "delayed":
            segments = [_delayed(segment) for segment in segments]
        return self._joined([segment.reshape(-1, *self.step_shape) for segment in segments], GAP)

    def _joined(self, pieces: list[np.ndarray], marker: int) -> np.ndarray:
        joint = np.full((1, *self.step_shape), -marker)
        return np.concatenate([part for piece in pieces for part in (joint, piece)][1:])


def _delayed(codes: np.ndarray) -> np.ndarray:
    """(frames, groups, codebooks) with codebook k moved k frames later."""
    frames, groups, depth = codes.shape
    delayed = np.full((frames + depth - 1, groups, depth), -EMPTY)
    for codebook in range(depth):
        delayed[codebook : codebook + frames, :, codebook] = codes[..., codebook]
    return delayed


def _up_to_marker(marker: int, ids: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(ids == marker)
    return ids[: found[0]] if found.size else ids
