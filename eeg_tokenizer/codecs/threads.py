"""Working on several pieces of a signal at once."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

import torch

_MOST_WORKERS = 16  # each holds a piece of the signal in memory

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], device: torch.device
) -> Iterator[Result]:
    """`map`, with torch's threads shared out among the items while the caller prepares the next.

    Whole items keep the cores far busier than torch's splitting of each small operation does.
    """
    threads, items = torch.get_num_threads(), iter(items)
    first_two = list(islice(items, 2))
    if threads == 1 or len(first_two) < 2:
        yield from map(work, chain(first_two, items))
        return
    workers = min(threads, _MOST_WORKERS) if device.type == "cpu" else 1
    running: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=_use_threads, initargs=(threads // workers,))
    try:
        for item in chain(first_two, items):
            running.append(pool.submit(work, item))
            if len(running) > workers + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)  # the last count set is what new threads start with


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first call to torch would undo the setting
    torch.set_num_threads(count)
