"""Words for a terminal."""

import sys
from collections.abc import Mapping
from typing import Annotated

import typer

from ..progress import is_quiet, quietly


def _keep_quiet(context: typer.Context, quiet: bool) -> bool:
    if quiet:
        context.with_resource(quietly())
    return quiet


# A command only declares `quiet: Quiet = False`; `say` and `progress_bar` then obey it.
Quiet = Annotated[
    bool,
    typer.Option("--quiet", "-q", callback=_keep_quiet, help="Print only warnings and errors."),
]


def printable(value: object) -> str:
    """One line in which text from a user's file cannot move the cursor or change colours."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value))


def say(line: str = "") -> None:
    """Print a line of a command's report, unless the command is quiet."""
    if is_quiet():
        return
    encoding = sys.stdout.encoding or "utf-8"  # a redirected console may lack a label's letters
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def say_facts(facts: Mapping[str, object]) -> None:
    """Print names and values in two columns."""
    width = max(map(len, facts))
    for name, value in facts.items():
        say(f"{name:{width}}  {value}")
