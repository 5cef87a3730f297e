"""What `eeg-tokenizer corpus` says at its end."""

from collections import Counter
from collections.abc import Mapping
from datetime import timedelta
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..corpus.rows.schema import FORMAT_VERSION
from ..corpus.running.estimate import Estimate
from ..corpus.running.run import CorpusRun
from ..corpus.storage.folder import RECORDINGS_FILE, SKIPPED_FILE
from ..corpus.storage.report import Report
from ..errors import warn
from ..progress import is_quiet
from .output import say, say_facts

_REASONS_SHOWN = 10
_LABELS_SHOWN = 60
_CODEBOOKS_IN_A_LINE = 4


def say_estimate(estimate: Estimate, run: CorpusRun) -> None:
    _say_reasons(unread := run.listing.unreachable | run.listing.unread)
    skipped = f" {_count(len(unread), 'more file')} cannot be read." if unread else ""
    say(f"To do: {_count(estimate.recordings)}, {_size(estimate.source_size)}.{skipped}")
    if estimate.sampled:
        say(f"Estimated from {estimate.sampled} of them:")
        time = timedelta(seconds=round(estimate.run_seconds))
        say_facts(
            {
                "Signal": f"{estimate.recorded_seconds / 3600:,.2f} hours",
                "Size": _size(estimate.size),
                "Time": f"{time} on {_count(run.num_proc, 'worker')}",
            }
        )


def say_report(report: Report, settings: Mapping[str, Any], output: Path) -> None:
    faults = _faults(report, settings, output)
    if is_quiet():
        for name, text in faults.items():
            warn(f"{name}: {text}.")
        return
    if report.recordings:
        _say_codebooks(report)
    _say_reasons(report.skipped)
    rows = ", ".join(f"{count:,} in {split}" for split, count in report.rows.items()) or "none"
    start, stop = settings.get("event_window", (0, settings["window_seconds"]))
    facts = {
        "Done": f"{report.seconds / 3600:,.2f} hours, {_count(report.recordings)} "
        f"({report.tokenized:,} in this run), {_size(report.size)}",
        "Rows": f"{rows}; up to {stop - start:g} s each",
    }
    if settings["format_version"] < FORMAT_VERSION:
        facts["Format"] = f"{settings['format_version']}, as it was begun; without newer columns"
    elif report.labels:
        facts["Labels"] = _by_label(report.labels, "row")
    if report.excluded:
        facts["Excluded"] = _count(report.excluded)
    if report.waiting:
        facts["Waiting"] = f"{_count(report.waiting)}, for other jobs"
    say_facts(facts | {"Skipped": "0 files"} | faults)


def _faults(report: Report, settings: Mapping[str, Any], output: Path) -> dict[str, str]:
    """All that was left out or is in doubt, which even a quiet run tells."""
    faults = {}
    if report.skipped:
        faults["Skipped"] = f"{_count(len(report.skipped), 'file')}; see {output / SKIPPED_FILE}"
    if report.kept:
        faults["Unreachable"] = f"{_count(report.kept)}; the rows from before are kept"
    if report.dropped:
        faults["Dropped"] = f"the rows of {_count(report.dropped)} no longer under the root"
    absent = [name for name in settings.get("events", ()) if name not in report.labels]
    if absent and not report.waiting:
        faults["No trials"] = f"of {', '.join(map(repr, absent))}; check the spelling"
    if report.doubtful_left_out:
        faults["Left out"] = f"may be brain signal: {_by_label(report.doubtful_left_out)}"
    if report.doubtful_kept:
        faults["Kept"] = f"of unknown kind: {_by_label(report.doubtful_kept)}"
    if report.warned:
        faults["Warnings"] = f"on {_count(report.warned)}; see {output / RECORDINGS_FILE}"
    return faults


def _say_codebooks(report: Report) -> None:
    say("For each codebook, its entries in use and its entropy in bits:")
    cells = [
        f"{number:3}: {used:6.1%} {entropy:5.2f}"
        for number, (used, entropy) in enumerate(report.codebooks())
    ]
    for first in range(0, len(cells), _CODEBOOKS_IN_A_LINE):
        say("   ".join(cells[first : first + _CODEBOOKS_IN_A_LINE]))
    say()


def _say_reasons(skipped: Mapping[str, str]) -> None:
    for path, reason in sorted(skipped.items())[:_REASONS_SHOWN]:
        say(f"Skipped {path}: {reason}")


def _by_label(counts: Counter[str], noun: str = "recording") -> str:
    """The most frequent labels, with those of equal counts together."""
    parts = []
    for number, equal in groupby(counts.most_common(_LABELS_SHOWN), key=itemgetter(1)):
        labels = [label for label, _ in equal]
        each = " each" if len(labels) > 1 else ""
        parts.append(f"{', '.join(labels)} ({_count(number, noun)}{each})")
    if len(counts) > _LABELS_SHOWN:
        parts.append(f"and {len(counts) - _LABELS_SHOWN:,} more")
    return "; ".join(parts)


def _count(number: int, noun: str = "recording") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _size(size: float) -> str:
    return tqdm.format_sizeof(size, "B")
