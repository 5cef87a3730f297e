"""`eeg-tokenizer evaluate`."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from . import options
from .output import Quiet, say


def _parse_depths(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise typer.BadParameter(f"--depths is {text!r}; give integers such as 1,4,16.") from None


@options.with_encode_options(without=("num_codebooks", "max_error_uv", "seed"))
def evaluate(
    models: Annotated[list[str], typer.Argument(help="Bundled checkpoints, folders or Hub ids.")],
    data: Annotated[Path, typer.Option(help="A folder of recordings, or one recording.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for report.json and report.html.")
    ],
    depths: Annotated[
        str | None, typer.Option(help="Such as 1,4,16; by default all, or a selection.")
    ] = None,
    max_recordings: Annotated[int, typer.Option(help="Sample this many at most.")] = 100,
    max_seconds: Annotated[
        float | None,
        typer.Option(help="Seconds of each recording; by default, its share of an hour."),
    ] = None,
    highpass_hz: Annotated[
        float, typer.Option(help="Drift below this does not count; with 0, it does.")
    ] = 0.5,
    event: Annotated[
        list[str] | None,
        typer.Option(help="An annotation to average. Given twice or more, also to classify."),
    ] = None,
    event_window: Annotated[
        tuple[float, float], typer.Option(help="An epoch's start and end in seconds.")
    ] = (-0.2, 0.8),
    device: options.Device = None,
    quiet: Quiet = False,
    *,
    encode_options: dict[str, Any],
) -> None:
    """Measure what checkpoints keep and lose of your recordings."""
    from .. import evaluation
    from ..evaluation.report import report_paths

    report = evaluation.evaluate(
        models,
        data,
        output,
        depths=_parse_depths(depths),
        max_recordings=max_recordings,
        max_seconds=max_seconds,
        highpass_hz=highpass_hz,
        events=event or None,
        event_window=event_window,
        device=device,
        **encode_options,
    )
    say(f"{len(report['recordings'])} of {report['settings']['recordings_listed']} recordings")
    for paragraph in report["summary"]:
        for line in ("", *textwrap.wrap(paragraph, 100, break_on_hyphens=False)):
            say(line)
    say()
    for method in report["methods"]:
        if method["kind"] == "checkpoint":
            say(f"{method['name']}:")
            say("  depth   bit/s   PRD %  SNR dB")
            for row in method["results"]:
                figures = (row[key] for key in ("bits_per_second", "prd", "snr_db"))
                say(f"{row['depth']:7}" + "".join(f"{figure:8.1f}" for figure in figures))
    say("Wrote {} and {}".format(*report_paths(output)))
