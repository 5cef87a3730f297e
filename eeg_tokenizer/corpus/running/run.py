"""Tokenizing a corpus into a folder, in as many goes and jobs as it takes."""

import threading
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

from ...errors import ArgumentError, OutputError, first_line
from ...files import PathLike, as_path, atomic_file
from ...progress import progress_bar
from ..listing import scan
from ..rows.encoder import RowEncoder
from ..storage.card import write_report
from ..storage.changes import Changes, find_changes
from ..storage.folder import CorpusFolder, Item, Share
from ..storage.report import Report
from ..storage.stamps import digest
from .processes import LocalWorkers, available_cores
from .tasks import Drop, Pack, Task, Tokenize, Workers

SHARD_BYTES = 2**28  # of parts, which Parquet about halves


class CorpusRun:
    """What there is to do to bring `output` up to date with `root`. Nothing is written yet."""

    def __init__(
        self,
        root: PathLike,
        output: PathLike,
        encoder: RowEncoder,
        *,
        exclude_subjects: Sequence[PathLike] = (),
        label_from_folder: bool = False,
        drop_missing: bool = False,
        share: Share | None = None,
        num_proc: int | None = None,
        timeout: float | None = None,
    ) -> None:
        if timeout is not None and not 0 < timeout < threading.TIMEOUT_MAX:
            raise ArgumentError(f"The timeout is {timeout:g}; give a positive number of seconds.")
        self.root, self.drop_missing = as_path(root), drop_missing
        self.encoder, self.share, self.timeout = encoder, share or Share(), timeout
        self.num_proc = num_proc or available_cores()
        self.listing = scan(root, exclude_subjects, label_from_folder=label_from_folder)
        settings = dict(encoder.settings)
        if exclude_subjects:
            # A setting, so that forgetting it on a later run cannot let the test set in.
            subjects = sorted(self.listing.excluded_subjects)
            settings["exclude_subjects"] = f"{len(subjects)} subjects, {digest(subjects)}"
        if label_from_folder:
            settings["label_from_folder"] = True
        self.folder = CorpusFolder(as_path(output).absolute(), settings)
        with _disk_errors(self.folder.path):
            self.folder.check()
        self.items = self.folder.items(self.listing.files)

    def remaining(self) -> list[Item]:
        """This job's recordings that are not tokenized yet."""
        with _disk_errors(self.folder.path):
            waiting = self._own(self._changes().waiting)
            return [item for item in waiting if not self.folder.part(item).exists()]

    def finish(self, scheduler: str | None = None) -> Report:
        """Do this job's share, on a Dask scheduler or here, and report on the whole folder."""
        folder = self.folder
        with (
            self._workers(scheduler) as workers,
            _disk_errors(folder.path),
            folder.claim(self.share, self.root),
        ):
            changes = self._changes()
            waiting = self._own(changes.waiting)
            folder.tidy(self.share, waiting)
            for shard in changes.damaged:
                shard.unlink(missing_ok=True)
            # Old rows go before new ones come, so that no recording is ever there twice.
            drops: deque[Task] = deque(Drop(*outdated) for outdated in changes.outdated.items())
            for _, failure in workers.run(drops):
                _raise_if_failed(failure)
            tokenized, failed = self._tokenize(workers, waiting)
            report = write_report(folder, self.listing, self.items)
        dropped, kept = len(changes.missing), len(changes.kept)
        return replace(report, tokenized=tokenized, failed=failed, dropped=dropped, kept=kept)

    def _changes(self) -> Changes:
        return find_changes(
            self.folder, self.root, self.listing, self.items, drop_missing=self.drop_missing
        )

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
                total += item.stamp.size
        look = {"unit": "B", "delay": 0, "leave": True, "smoothing": 0}
        with progress_bar(total, "Tokenizing", show=bool(total), **look) as bar:
            for task, failure in workers.run(tasks):
                if not isinstance(task, Tokenize):
                    _raise_if_failed(failure)
                    continue
                if failure:
                    with atomic_file(folder.failure(task.item)) as scratch:
                        scratch.write_text(failure, "utf-8", "backslashreplace")
                    failed += 1
                else:
                    tokenized += 1
                tasks.extendleft(packer.finished(task.item, failed=bool(failure)))
                bar.update(task.item.stamp.size)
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


def _raise_if_failed(failure: str | None) -> None:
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
