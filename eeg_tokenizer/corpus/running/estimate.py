"""A dry run: size and time, from a few recordings tokenized into a temporary folder."""

import tempfile
import time
from collections import deque
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...errors import RecordingError
from ..storage.folder import CorpusFolder, Item
from ..storage.report import Report
from .processes import LocalWorkers
from .run import CorpusRun
from .tasks import Task, Tokenize

SAMPLE_FILES = 16
SAMPLE_SECONDS = 15


class Estimate(NamedTuple):
    sampled: int  # recordings
    recorded_hours: float
    size: float  # in bytes
    run_seconds: float


def estimate(run: CorpusRun, remaining: list[Item]) -> Estimate | None:
    """For tokenizing `remaining`. None if all of the corpus that can be read is done."""
    with tempfile.TemporaryDirectory() as scratch, closing(LocalWorkers(run.encoder, 1)) as workers:

        def timed(task: Task) -> tuple[float, str | None]:
            start = time.perf_counter()
            ((_, failure),) = workers.run(deque([task]))
            return time.perf_counter() - start, failure

        folder = CorpusFolder(Path(scratch), run.folder.settings)
        sample: list[Item] = []
        spent = start_up = 0.0
        # The order of the names is as good as random, and the same every time.
        for item in sorted(remaining, key=lambda item: item.name):
            task = Tokenize(folder, item, run.timeout)
            seconds, failure = timed(task)
            if failure:
                continue
            if not sample:  # that one also paid for imports
                start_up, (seconds, _) = seconds, timed(task)
            sample.append(item)
            spent += seconds
            if len(sample) == SAMPLE_FILES or spent > SAMPLE_SECONDS:
                break
        if not sample and len(remaining) < len(run.items):
            return None
        if not sample:
            raise RecordingError(f"No recording can be read. {item.file.key!r}: {failure}")
        spent += timed(partial(folder.pack, sample))[0]
        report = Report(folder, run.listing, sample)
    scale = sum(item.stamp.size for item in remaining) / sum(item.stamp.size for item in sample)
    seconds = start_up + scale * spent / min(run.num_proc, len(remaining))
    return Estimate(len(sample), scale * report.hours, scale * report.size, seconds)
