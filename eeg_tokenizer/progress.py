"""Progress of long work: a bar on a terminal, and a plain line now and then in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

SECONDS_BETWEEN_LINES = 30

_LINE = "{desc}: {percentage:.0f}%, {n_fmt} of {total_fmt} [{elapsed}<{remaining}{postfix}]"

_quiet = False


def progress_bar(total: float, description: str, *, show: bool = True, **options: Any) -> tqdm:
    """Progress on standard error, which appears only once the work has taken two seconds.

    `options` are tqdm's.
    """
    options = {"delay": 2, "leave": False, "unit_scale": True, **options}
    return _display_class()(total=total, desc=description, disable=_quiet or not show, **options)


@contextmanager
def quietly() -> Iterator[None]:
    """Hide all progress, and the reports of commands, as `--quiet` does."""
    global _quiet
    before, _quiet = _quiet, True
    try:
        yield
    finally:
        _quiet = before


def is_quiet() -> bool:
    return _quiet


def _display_class() -> type[tqdm]:
    if "ipykernel" in sys.modules:  # a notebook is no terminal, but can redraw a bar
        from tqdm.auto import tqdm as notebook_bar

        return notebook_bar
    return tqdm if sys.stderr and sys.stderr.isatty() else _ProgressLines


class _ProgressLines(tqdm):
    """Writes whole lines, since a log file would keep every redrawing of a bar."""

    def __init__(self, *, delay: float, **options: Any) -> None:
        self._next_line = time.monotonic() + delay
        self._written: float | None = None  # the count in the last line
        super().__init__(**options | {"bar_format": _LINE, "ncols": None})

    @classmethod
    def get_lock(cls) -> Any:
        return tqdm.get_lock()  # a lock of its own would escape `tqdm.set_lock`

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        if time.monotonic() >= self._next_line:
            self._write_line()

    def clear(self, nolock: bool = False) -> None:
        """A line that is written stays."""

    def close(self) -> None:
        if not self.disable and self._written not in (None, self.n):
            self._write_line()
        self.leave = False  # or tqdm would end its bar with an empty line
        super().close()

    def _write_line(self) -> None:
        print(self, file=sys.stderr, flush=True)
        self._next_line, self._written = time.monotonic() + SECONDS_BETWEEN_LINES, self.n
