"""What a tokenized corpus holds and lacks."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..listing import Listing
from .folder import CorpusFolder, Item
from .shards import Record
from .stamps import digest


@dataclass
class Report:
    code_counts: np.ndarray  # (codebooks, codebook size)
    skipped: dict[str, str]  # the reason, by path
    excluded: int
    contents: str = ""  # a digest that changes with the rows and with what is left out
    recordings: int = 0
    warned: int = 0
    waiting: int = 0  # for other jobs
    seconds: float = 0.0
    size: int = 0  # in bytes
    rows: Counter[str] = field(default_factory=Counter)  # by split
    labels: Counter[str] = field(default_factory=Counter)  # rows, by label
    # Recordings, by the label of a channel that may be brain signal and was left out, or that is
    # of unknown kind and was kept.
    doubtful_left_out: Counter[str] = field(default_factory=Counter)
    doubtful_kept: Counter[str] = field(default_factory=Counter)
    # The recordings that this run tokenized, failed on, found gone, and could not check.
    tokenized: int = 0
    failed: int = 0
    dropped: int = 0
    kept: int = 0

    def add(self, record: Record, split: str) -> None:
        self.warned += bool(record["warnings"])
        self.seconds += record["seconds"]
        self.rows[split] += record["rows"]
        # Records of format 1 may lack these.
        self.labels.update(record.get("labels", {}))
        self.doubtful_left_out.update(record.get("doubtful_left_out", []))
        self.doubtful_kept.update(record.get("doubtful_kept", []))

    def codebooks(self) -> Iterator[tuple[float, float]]:
        """For each codebook, the share of its entries in use and its entropy in bits."""
        for counts in self.code_counts:
            shares = counts[counts > 0] / max(counts.sum(), 1)
            yield len(shares) / len(counts), float(shares @ np.log2(1 / shares))


def gather_report(folder: CorpusFolder, listing: Listing, items: list[Item]) -> Report:
    shape = (folder.settings["num_codebooks"], folder.settings["codebook_size"])
    skipped = listing.unreachable | listing.unread
    report = Report(np.zeros(shape, np.int64), skipped, len(listing.excluded))
    done = {}
    for shard, footer in folder.footers():
        if footer is None:
            continue
        report.code_counts += footer.code_counts
        report.size += shard.stat().st_size
        for record in footer.recordings:
            done[record["path"]] = record["stamp"]
            report.add(record, split=shard.name.partition("-")[0])
    for item in items:
        if item.file.key not in done:
            try:
                report.skipped[item.file.key] = folder.failure(item).read_text("utf-8")
            except FileNotFoundError:
                report.waiting += 1
    report.recordings = len(done)
    report.contents = digest(done, report.skipped, report.excluded, report.waiting, folder.settings)
    return report
