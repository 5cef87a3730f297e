"""What a corpus folder holds and lacks: for the terminal, and in the folder's own files."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...files import atomic_file
from ..listing import Listing
from .card import dataset_card
from .folder import CARD_FILE, RECORDINGS_FILE, SKIPPED_FILE, CorpusFolder, Item
from .stamps import digest

EXCLUDED = "Its subject is excluded."


@dataclass
class Report:
    code_counts: np.ndarray  # (codebooks, codebook size)
    skipped: dict[str, str]  # the reason, by path
    excluded: int
    tokenized: int = 0  # by this run
    failed: int = 0  # in this run
    contents: str = ""  # a digest that changes with the rows and with what is left out
    recordings: int = 0
    warned: int = 0
    waiting: int = 0  # for other jobs
    seconds: float = 0.0
    size: int = 0  # in bytes
    rows: Counter[str] = field(default_factory=Counter)  # by split

    def codebooks(self) -> Iterator[tuple[float, float]]:
        """For each codebook, the share of its entries in use and its entropy in bits."""
        for counts in self.code_counts:
            shares = counts[counts > 0] / max(counts.sum(), 1)
            yield len(shares) / len(counts), float(shares @ np.log2(1 / shares))


def write_report(folder: CorpusFolder, listing: Listing, items: list[Item]) -> Report:
    """Bring the card and the lists of recordings up to date with the shards."""
    card, lists = folder.path / CARD_FILE, (RECORDINGS_FILE, SKIPPED_FILE)
    # Jobs that end together overwrite each other's files, so each looks again after writing.
    while True:
        before = _state(folder)
        report = _gather(folder, listing, items)
        complete = card.exists() and all((folder.path / name).exists() for name in lists)
        if complete and report.contents.encode() in card.read_bytes():
            return report
        skipped = report.skipped | {file.key: EXCLUDED for file in listing.excluded}
        reasons = ({"path": path, "reason": reason} for path, reason in sorted(skipped.items()))
        _write_lines(folder.path / SKIPPED_FILE, reasons)
        _write_lines(folder.path / RECORDINGS_FILE, _recordings(folder))
        with atomic_file(card) as scratch:
            scratch.write_text(dataset_card(folder.settings, report), "utf-8")
        if _state(folder) == before:
            return report


def _gather(folder: CorpusFolder, listing: Listing, items: list[Item]) -> Report:
    shape = (folder.settings["num_codebooks"], folder.settings["codebook_size"])
    report = Report(np.zeros(shape, np.int64), dict(listing.unreachable), len(listing.excluded))
    done = {}
    for shard, footer in folder.footers():
        if footer is None:
            continue
        report.code_counts += footer.code_counts
        report.size += shard.stat().st_size
        for record in footer.recordings:
            done[record["path"]] = record["stamp"]
            report.warned += bool(record["warnings"])
            report.seconds += record["seconds"]
            report.rows[shard.name.partition("-")[0]] += record["rows"]
    for item in items:
        if item.file.key not in done:
            try:
                report.skipped[item.file.key] = folder.failure(item).read_text("utf-8")
            except FileNotFoundError:
                report.waiting += 1
    report.recordings = len(done)
    report.contents = digest(done, report.skipped, report.excluded, report.waiting, folder.settings)
    return report


def _state(folder: CorpusFolder) -> list[Path]:
    return folder.shards() + sorted(folder.work.glob("*.failed"))


def _recordings(folder: CorpusFolder) -> Iterator[dict[str, object]]:
    for shard, footer in folder.footers():
        for record in footer.recordings if footer else ():
            del record["stamp"]
            yield record | {"shard": shard.relative_to(folder.path).as_posix()}


def _write_lines(path: Path, records: Iterable[object]) -> None:
    with atomic_file(path) as scratch, scratch.open("w") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)
