"""Tokenizing a corpus into a folder, in as many goes and jobs as it takes."""

import sys
import threading
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import ArgumentError, OutputError, first_line
from ...files import PathLike, as_path, atomic_file
from ...progress import progress_bar
from ..listing import scan
from ..storage.folder import CorpusFolder, Item, Share
from ..storage.report import Report, write_report
from ..storage.stamps import digest
from .processes import LocalWorkers, available_workers
from .tasks import Drop, Pack, Task, Tokenize, Workers

if TYPE_CHECKING:
    from ..rows.encoder import WindowEncoder

SHARD_BYTES = 2**28  # of parts, which Parquet about halves


class CorpusRun:
    """What there is to do to bring `output` up to date with `root`. Nothing is written yet."""

    def __init__(
        self,
        root: PathLike,
        output: PathLike,
        encoder: "WindowEncoder",
        *,
        exclude_subjects: Sequence[PathLike] = (),
        share: Share | None = None,
        num_proc: int | None = None,
        timeout: float | None = None,
    ) -> None:
        if timeout is not None and not 0 < timeout < threading.TIMEOUT_MAX:
            raise ArgumentError(f"The timeout is {timeout:g}; give a positive number of seconds.")
        self.root = as_path(root)
        self.encoder, self.share, self.timeout = encoder, share or Share(), timeout
        self.num_proc = num_proc or available_workers(encoder.tokenizer.device)
        self.listing = scan(root, exclude_subjects)
        settings = dict(encoder.settings)
        if exclude_subjects:
            # A setting, so that forgetting it on a later run cannot let the test set in.
            subjects = sorted(self.listing.excluded_subjects)
            settings["exclude_subjects"] = f"{len(subjects)} subjects, {digest(subjects)}"
        self.folder = CorpusFolder(as_path(output).absolute(), settings)
        with _disk_errors(self.folder.path):
            self.folder.check()
        self.items = self.folder.items(self.listing.files)

    def remaining(self) -> list[Item]:
        """This job's recordings that are not tokenized yet."""
        with _disk_errors(self.folder.path):
            waiting = self._own(self.folder.survey(self.items, self.root).waiting)
            return [item for item in waiting if not self.folder.part(item).exists()]

    def finish(self, scheduler: str | None = None) -> Report:
        """Do this job's share, on a Dask scheduler or here, and report on the whole folder."""
        folder = self.folder
        with (
            self._workers(scheduler) as workers,
            _disk_errors(folder.path),
            folder.claim(self.share, self.root),
        ):
            survey = folder.survey(self.items, self.root)
            waiting = self._own(survey.waiting)
            folder.tidy(self.share, waiting)
            for shard in survey.damaged:
                shard.unlink(missing_ok=True)
            # Old rows go before new ones come, so that no recording is ever there twice.
            drops: deque[Task] = deque(Drop(*outdated) for outdated in survey.outdated.items())
            for _, failure in workers.run(drops):
                _require(failure)
            tokenized, failed = self._tokenize(workers, waiting)
            report = write_report(folder, self.listing, self.items)
            return replace(report, tokenized=tokenized, failed=failed)

    def _own(self, items: Iterable[Item]) -> list[Item]:
        return [item for item in items if item.name in self.share]

    def _workers(self, scheduler: str | None) -> AbstractContextManager[Workers]:
        if scheduler is None:
            return LocalWorkers(self.encoder, self.num_proc)
        from .cluster import ClusterWorkers

        return ClusterWorkers(self.encoder, scheduler, self.folder.work)

    def _tokenize(self, workers: Workers, waiting: list[Item]) -> tuple[int, int]:
        """Bring `waiting` into shards or onto the list of failures, and count the new of each."""
        folder, packer = self.folder, _Packer(self.folder, waiting)
        tasks: deque[Task] = deque()
        total = tokenized = failed = 0
        for item in waiting:
            if folder.part(item).exists():
                tasks.extendleft(packer.finished(item))
            else:
                tasks.append(Tokenize(folder, item, self.timeout))
                total += item.size
        # A cluster's log gets a line a minute.
        pace = {"mininterval": 0.5 if sys.stderr.isatty() else 60, "maxinterval": 60}
        look = {"unit": "B", "delay": 0, "leave": True, "smoothing": 0, **pace}
        with progress_bar(total, "Tokenizing", show=bool(total), **look) as bar:
            for task, failure in workers.run(tasks):
                if not isinstance(task, Tokenize):
                    _require(failure)
                    continue
                if failure:
                    with atomic_file(folder.failure(task.item)) as scratch:
                        scratch.write_text(failure, "utf-8", "backslashreplace")
                    failed += 1
                else:
                    tokenized += 1
                tasks.extendleft(packer.finished(task.item, failed=bool(failure)))
                bar.update(task.item.size)
        return tokenized, failed


class _Packer:
    """Cuts each split into shards in the listing's order, whichever recordings finish first."""

    def __init__(self, folder: CorpusFolder, items: Iterable[Item]) -> None:
        self._folder = folder
        self._queues: dict[str, deque[Item]] = defaultdict(deque)
        self._open: dict[str, tuple[list[Item], int]] = {}  # by split: the next shard, its bytes
        self._sizes: dict[int, int] = {}  # of finished parts, by item number; 0 for a failure
        for item in items:
            self._queues[item.split].append(item)

    def finished(self, item: Item, *, failed: bool = False) -> list[Pack]:
        """Note a recording, and return the shards that are now complete."""
        self._sizes[item.number] = 0 if failed else self._folder.part(item).stat().st_size
        queue, packs = self._queues[item.split], []
        items, total = self._open.get(item.split, ([], 0))
        while queue and queue[0].number in self._sizes:
            first = queue.popleft()
            if size := self._sizes.pop(first.number):
                items.append(first)
                total += size
            if items and (total >= SHARD_BYTES or not queue):
                packs.append(Pack(self._folder, items))
                items, total = [], 0
        self._open[item.split] = (items, total)
        return packs


def _require(failure: str | None) -> None:
    if failure:
        raise OutputError("Workers died writing a shard; give them more memory and run again.")


@contextmanager
def _disk_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot work in {folder}: {error.strerror or first_line(error)}; check the path, its "
            "permissions and free space, and run the same command again."
        ) from error
