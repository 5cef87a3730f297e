"""The frames around a window, without which overlapping frames decode wrongly at its edges."""

from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from ..errors import ArgumentError


class Context(NamedTuple):
    """Both arrays are (groups, codebooks, frames), and have no frame where the segment ends."""

    before: np.ndarray
    after: np.ndarray
    first_frame: int  # the window's place in its segment, which sets where its samples fall

    @classmethod
    def around(
        cls, codes: np.ndarray, start: int, stop: int, frames: int, outer: Self | None
    ) -> Self | None:
        """Up to `frames` beside `start:stop` of `codes`, which may have a context themselves."""
        if not isinstance(frames, Integral) or frames < 0:
            raise ArgumentError(f"context_frames is {frames!r}; give a whole number, or 0.")
        if not frames:
            return None
        before, after = codes[..., max(0, start - frames) : start], codes[..., stop : stop + frames]
        if outer:
            before = np.concatenate([outer.before, before], axis=-1)[..., -frames:]
            after = np.concatenate([after, outer.after], axis=-1)[..., :frames]
            start += outer.first_frame
        return cls(before, after, start) if before.size or after.size else None

    def part(self, index: Any) -> Self:
        """The context of `codes[index]`, for some groups or codebooks."""
        return self._replace(before=self.before[index], after=self.after[index])
