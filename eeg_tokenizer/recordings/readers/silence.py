"""Keeping other libraries' prints off stdout, which belongs to the caller."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

# Two threads that swapped `sys.stdout` at once could leave it swapped for good.
_swapping = threading.RLock()


@contextmanager
def silent_stdout() -> Iterator[None]:
    with _swapping, redirect_stdout(io.StringIO()):
        yield
