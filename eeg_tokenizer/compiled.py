"""The one way in which the project compiles a loop with numba."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pickle import UnpicklingError
from typing import Any

import numba
from numba.core.caching import FunctionCache

# A full quota, a file that may not be read, or one that was cut short.
_CACHE_FAULTS = (OSError, EOFError, UnpicklingError)


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Decorate like `numba.njit`, bare or with its `options`. The loop runs without the GIL.

    The machine code is cached on disk where that is possible, and compiled in each process where
    it is not. Ctrl-C during compiling takes effect when the compiler returns.
    """
    if function is None:
        return partial(compiled, **options)
    kernel = numba.njit(function, **{"nogil": True, **options})
    if kernel is function:  # NUMBA_DISABLE_JIT is set
        return kernel
    with suppress(RuntimeError, OSError):  # no folder can be written to
        kernel._cache = _OptionalCache(function)
    kernel.compile = _delay_interrupt()(kernel.compile)
    return kernel


class _OptionalCache(FunctionCache):
    """numba's cache, except that a failure to use it costs only the time to compile."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except _CACHE_FAULTS:
            self._forget()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except _CACHE_FAULTS:
            self._forget()  # the index is written first, and may now name an older version's code

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


@contextmanager
def _delay_interrupt() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends. A second one is not held.

    LLVM calls back into Python, where a `KeyboardInterrupt` would be printed and then ignored.
    """
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    interrupted = False

    def hold(*_: Any) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if interrupted:
            signal.raise_signal(signal.SIGINT)
