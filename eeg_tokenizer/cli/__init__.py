"""The `eeg-tokenizer` command: arguments in, one library call, words out.

Commands import the library inside their bodies, so that `--help` stays instant.
"""

import atexit
import gc
import sys
import warnings
from typing import Any

import typer

from ..errors import EEGTokenizerError, first_line
from . import convert, corpus, decode, demo, encode, evaluate, inspect, train
from .output import printable

app = typer.Typer(
    help="Turn EEG recordings into discrete tokens and back.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

app.command()(demo.demo)
app.command()(encode.encode)
app.command()(decode.decode)
app.command()(inspect.inspect)
app.command()(corpus.corpus)
app.command()(train.train)
app.command()(convert.convert)
app.command()(evaluate.evaluate)


def main() -> None:
    warnings.formatwarning = _one_line
    _collect_garbage_less()
    try:
        app(prog_name="eeg-tokenizer")
    except EEGTokenizerError as error:
        sys.exit(f"Error: {printable(error)}")
    except (OSError, MemoryError) as error:  # such as a full disk, or a folder without access
        sys.exit(f"Error: {printable(first_line(error))}")


def _collect_garbage_less() -> None:
    """Each full collection searches torch's million objects, which adds up to seconds."""
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 1000)  # only full collections become rare
    atexit.register(gc.freeze)  # and there is none on the way out


def _one_line(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"Warning: {printable(message)}\n"
