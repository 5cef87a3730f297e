from pathlib import Path
from typing import Annotated

import typer

from ..hub import DEFAULT_CHECKPOINT, bundled_maker
from . import options
from .output import Quiet, say


def decode(
    tokens: Annotated[Path, typer.Argument(help="A token file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="An .edf, .bdf or .fif file.")],
    model: Annotated[
        str | None, typer.Option(help="The checkpoint that made the tokens, unless it is bundled.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file that `decode` did not write.")
    ] = False,
    device: options.Device = None,
    quiet: Quiet = False,
) -> None:
    """Turn a token file back into a recording."""
    from ..files import refuse_overwriting
    from ..tokens.encoding import EEGEncoding

    refuse_overwriting(output, [tokens])
    encoding = EEGEncoding.load(tokens)

    from ..tokenizer import EEGTokenizer

    model = model or bundled_maker(encoding.fingerprint) or DEFAULT_CHECKPOINT
    tokenizer = EEGTokenizer.from_pretrained(model, device=device)
    tokenizer.decode_to_file(encoding, output, overwrite=overwrite)
    say(
        f"Wrote {output}: {len(encoding.ch_names)} channels, {encoding.duration:g} s "
        f"at {encoding.sfreq:g} Hz."
    )
