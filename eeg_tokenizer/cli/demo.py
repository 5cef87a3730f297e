"""`eeg-tokenizer demo`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..hub import DEFAULT_CHECKPOINT
from . import options
from .output import Quiet, say, say_facts

if TYPE_CHECKING:
    from ..tokens.encoding import EEGEncoding

_JOBS = {"banded-v1": "for training models", DEFAULT_CHECKPOINT: "for storing recordings"}
_FRAMES_SHOWN = 4
_CODEBOOKS_SHOWN = 16


def demo(
    context: typer.Context,
    file: Annotated[Path | None, typer.Argument(help="A recording; else one is simulated.")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The plot to write.")] = Path(
        "eeg-tokenizer-demo.png"
    ),
    model: options.Model = DEFAULT_CHECKPOINT,
    num_codebooks: options.NumCodebooks = None,
    quiet: Quiet = False,
) -> None:
    """Show EEG becoming tokens and coming back.

    Unless a model or a depth is given, banded-v1 is shown first, and then the default model.
    """
    from ..evaluation.demo import run_demo
    from ..tokenizer import EEGTokenizer

    source = context.get_parameter_source("model")
    is_chosen = num_codebooks is not None or (source is not None and source.name != "DEFAULT")
    names = [model] if is_chosen else list(_JOBS)
    tokenizers = {name: EEGTokenizer.from_pretrained(name) for name in names}
    trips = run_demo(tokenizers, file, output, num_codebooks)
    first = trips[names[0]].encoding
    say_facts(
        {
            "Recording": file or "simulated EEG, since no file was given",
            "Signal": f"{len(first.ch_names)} channels, {first.duration:g} s at {first.sfreq:g} Hz",
        }
    )
    for name, trip in trips.items():
        say()
        _say_round_trip(name if is_chosen else f"{name}, {_JOBS[name]}", trip.encoding, trip.prd)
    say()
    say(f"Saved a plot of the original over the reconstruction to {output}")


def _say_round_trip(checkpoint: str, encoding: "EEGEncoding", prd: float) -> None:
    groups, codebooks, frames = encoding.codes.shape
    say_facts(
        {
            "Checkpoint": checkpoint,
            "Tokens": f"{encoding.codes.size:,} = {groups} groups x {codebooks} codebooks "
            f"x {frames} frames",
            "Bit rate": f"{encoding.bitrate:.0f} bit/s per channel",
            "PRD": f"{prd:.1f}% (the error's size over the signal's)",
        }
    )
    say(f"The first tokens of {', '.join(encoding.ch_names[n] for n in encoding.groups[0])}:")
    for time, codes in zip(encoding.times[:_FRAMES_SHOWN], encoding.codes[0].T, strict=False):
        shown = "".join(f"{code:5}" for code in codes[:_CODEBOOKS_SHOWN])
        say(f"{time:7.2f} s {shown}{' ...' if codebooks > _CODEBOOKS_SHOWN else ''}")
