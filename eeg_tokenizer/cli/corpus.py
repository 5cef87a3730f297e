"""`eeg-tokenizer corpus`."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import ArgumentError, RecordingError
from ..hub import DEFAULT_CHECKPOINT
from . import options
from .output import say, say_facts

if TYPE_CHECKING:
    from ..corpus.running.estimate import Estimate
    from ..corpus.storage.report import Report

_REASONS_SHOWN = 10
_CODEBOOKS_IN_A_LINE = 4


def corpus(
    root: Annotated[Path, typer.Argument(help="A folder of recordings: TUH, BIDS or plain.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The data set's folder.")],
    model: options.Model = DEFAULT_CHECKPOINT,
    window_seconds: Annotated[float, typer.Option(help="The longest that a row lasts.")] = 30.0,
    num_codebooks: options.NumCodebooks = None,
    picks: options.Picks = None,
    reference: options.Reference = None,
    groups: options.Groups = None,
    seed: options.Seed = None,
    sfreq: options.Sfreq = None,
    unit: options.Unit = None,
    exclude_subjects: Annotated[
        list[Path] | None,
        typer.Option(help="Leave out the subjects of the corpus in this folder; may be repeated."),
    ] = None,
    device: options.Device = None,
    num_proc: Annotated[
        int | None,
        typer.Option(min=1, help="Workers, without --scheduler; by default, one a core or GPU."),
    ] = None,
    num_shards: Annotated[int | None, typer.Option(help="How many jobs share the work.")] = None,
    shard_index: Annotated[int | None, typer.Option(help="Which job this is, from 0.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
    timeout: Annotated[
        float | None, typer.Option(help="Skip a recording that takes more than so many seconds.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Estimate size and time, and write nothing.")
    ] = False,
) -> None:
    """Tokenize a corpus into a data set. Run it again to resume or to catch up with changes."""
    if (num_shards is None) != (shard_index is None):
        raise ArgumentError("--num-shards and --shard-index go together; give both.")

    with _lasting_objects():
        from ..corpus.rows.encoder import WindowEncoder
        from ..corpus.running.estimate import estimate
        from ..corpus.running.run import CorpusRun
        from ..corpus.storage.folder import SKIPPED_FILE, Share
        from ..tokenizer import EEGTokenizer

    share = Share() if num_shards is None else Share(shard_index or 0, num_shards)
    settings = {
        "num_codebooks": num_codebooks,
        "picks": options.parse_picks(picks),
        "reference": options.parse_reference(reference),
        "groups": options.parse_groups(groups),
        "seed": seed,
        "sfreq": sfreq,
        "unit": unit,
    }
    # A cluster's device need not exist on this machine.
    tokenizer = EEGTokenizer.from_pretrained(model, device=None if scheduler else device)
    encoder = WindowEncoder(tokenizer, window_seconds, settings, device)
    run = CorpusRun(
        root,
        output,
        encoder,
        exclude_subjects=exclude_subjects or (),
        share=share,
        num_proc=num_proc,
        timeout=timeout,
    )
    if dry_run:
        _say_estimate(estimate(run), run.num_proc)
        return
    report = run.finish(scheduler)
    _say_report(report, encoder.settings["window_seconds"], output)
    if report.failed and not report.recordings:
        raise RecordingError(f"Every recording failed; {output / SKIPPED_FILE} has the reasons.")


@contextmanager
def _lasting_objects() -> Iterator[None]:
    """Keep the collector off torch's million objects: at import, in forked workers and at exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _say_estimate(estimate: "Estimate", workers: int) -> None:
    say(f"To do: {_count(estimate.recordings)}, {_size(estimate.source_size)}.")
    if estimate.sampled:
        say(f"Estimated from {estimate.sampled} of them:")
        say_facts(
            {
                "Signal": f"{estimate.recorded_seconds / 3600:,.2f} hours",
                "Size": _size(estimate.size),
                "Time": f"{timedelta(seconds=round(estimate.run_seconds))} on {workers} worker(s)",
            }
        )


def _say_report(report: "Report", window_seconds: float, output: Path) -> None:
    from ..corpus.storage.folder import RECORDINGS_FILE, SKIPPED_FILE

    if report.recordings:
        say("For each codebook, its entries in use and its entropy in bits:")
        cells = [
            f"{number:3}: {used:6.1%} {entropy:5.2f}"
            for number, (used, entropy) in enumerate(report.codebooks())
        ]
        for first in range(0, len(cells), _CODEBOOKS_IN_A_LINE):
            say("   ".join(cells[first : first + _CODEBOOKS_IN_A_LINE]))
        say()
    for path, reason in islice(sorted(report.skipped.items()), _REASONS_SHOWN):
        say(f"Skipped {path}: {reason}")
    rows = ", ".join(f"{count:,} in {split}" for split, count in report.rows.items()) or "none"
    facts = {
        "Done": f"{report.seconds / 3600:,.2f} hours, {_count(report.recordings)} "
        f"({report.tokenized:,} in this run), {_size(report.size)}",
        "Rows": f"{rows}; up to {window_seconds:g} s each",
        "Skipped": _count(len(report.skipped), "file")
        + (f"; see {output / SKIPPED_FILE}" if report.skipped else ""),
    }
    if report.excluded:
        facts["Excluded"] = _count(report.excluded)
    if report.warned:
        facts["Warnings"] = f"on {_count(report.warned)}; see {output / RECORDINGS_FILE}"
    if report.waiting:
        facts["Waiting"] = f"{_count(report.waiting)}, for other jobs"
    say_facts(facts)


def _count(number: int, noun: str = "recording") -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _size(size: float) -> str:
    from tqdm import tqdm

    return tqdm.format_sizeof(size, "B")
