"""`eeg-tokenizer convert`."""

from pathlib import Path
from typing import Annotated

import typer

from .output import Quiet, say


def convert(
    weights: Annotated[
        str, typer.Argument(help="A .pt, .pth, .ckpt or .safetensors file, a folder or a Hub id.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The new checkpoint's folder.")],
    config: Annotated[
        Path | None, typer.Option(help="The YAML or JSON settings that it was trained with.")
    ] = None,
    quiet: Quiet = False,
) -> None:
    """Import the weights of a BrainCodec or a DAC as a tokenizer."""
    from .. import conversion

    say(f"Saved {conversion.convert(weights, output, config=config)} in {output}.")
