"""A dry run: size and time, from a few recordings tokenized into a temporary folder."""

import tempfile
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from ...errors import RecordingError
from ..storage.folder import CorpusFolder, Item
from ..storage.shards import read_footer
from .processes import LocalWorkers
from .run import CorpusRun
from .tasks import Pack, Task, Tokenize

SAMPLE_FILES = 16
SAMPLE_SECONDS = 15


class Estimate(NamedTuple):
    recordings: int  # still to tokenize
    source_size: int
    sampled: int = 0
    recorded_seconds: float = 0.0
    size: float = 0.0
    run_seconds: float = 0.0


def estimate(run: CorpusRun) -> Estimate:
    remaining = run.remaining()
    source_size = sum(item.stamp.size for item in remaining)
    if not remaining:
        return Estimate(0, 0)
    with tempfile.TemporaryDirectory() as scratch, LocalWorkers(run.encoder, 1) as workers:

        def timed(task: Task) -> tuple[float, str | None]:
            start = time.perf_counter()
            ((_, failure),) = workers.run(deque([task]))
            return time.perf_counter() - start, failure

        folder = CorpusFolder(Path(scratch), run.folder.settings)
        folder.work.mkdir()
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
            return Estimate(len(remaining), source_size)
        if not sample:
            raise RecordingError(f"No recording can be read. {item.file.key!r}: {failure}")
        spent += timed(Pack(folder, sample))[0]
        footer, size = read_footer(folder.shard(sample)), folder.shard(sample).stat().st_size
    scale = source_size / sum(item.stamp.size for item in sample)
    return Estimate(
        len(remaining),
        source_size,
        len(sample),
        scale * sum(record["seconds"] for record in (footer.recordings if footer else ())),
        scale * size,
        start_up + scale * spent / min(run.num_proc, len(remaining)),
    )
