"""Options that several commands share."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from typing import Annotated, Any

import typer

from ..errors import ArgumentError

Model = Annotated[str, typer.Option(help="A bundled checkpoint, a folder or a Hub id.")]
Device = Annotated[str | None, typer.Option(help="A torch device, such as cuda.")]
NumCodebooks = Annotated[
    int | None, typer.Option(help="How many codebooks to use; by default, the checkpoint's.")
]
Sfreq = Annotated[float | None, typer.Option(help="The rate in Hz, for a file that states none.")]
Unit = Annotated[str | None, typer.Option(help="V, mV, uV or nV, in place of the file's own.")]
Picks = Annotated[
    str | None, typer.Option(help="'all', or labels between commas; by default, brain signal.")
]
Reference = Annotated[str | None, typer.Option(help="average, tcp, or pairs such as Fp1:F7,F7:T7.")]
Groups = Annotated[
    str | None,
    typer.Option(
        help="For a grouped codec: proximity, single, epilepsy, abnormal, random, or lists "
        "such as C3,C4/O1,O2."
    ),
]
Seed = Annotated[int | None, typer.Option(help="The seed of random groups.")]
Montage = Annotated[
    str | None,
    typer.Option(
        help="Exactly these channels, interpolated where the source lacks them: 10-20, or a list "
        "such as C3,Cz,C4 or Fp1-F7,F7-T7."
    ),
]
BandpassHz = Annotated[
    tuple[str, str] | None,
    typer.Option(metavar="LOW HIGH", help="Filter to this band; either edge may be 'none'."),
]
NotchHz = Annotated[
    str | None,
    typer.Option(metavar="F", help="Remove this frequency and its harmonics; auto finds 50 or 60."),
]
MaxErrorUv = Annotated[
    float | None,
    typer.Option(
        help="Store corrections, so that no sample is further off. "
        "The default depth is then shallower."
    ),
]

Command = Callable[..., None]


def with_encode_options(without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Give a command the flags for `encode`, and pass it those that are set as `encode_options`."""
    flags = {name: flag for name, flag in _ENCODE_FLAGS.items() if name not in without}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**arguments: Any) -> None:
            texts = {name: arguments.pop(name, None) for name in flags}
            parsed = {n: flags[n][1](text) for n, text in texts.items() if text is not None}
            command(**arguments, encode_options=parsed)

        # Typer reads a command's flags from its signature and its annotations.
        signature = inspect.signature(command)
        parameters = [p for p in signature.parameters.values() if p.name != "encode_options"] + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, (kind, _) in flags.items()
        ]
        vars(run)["__signature__"] = signature.replace(parameters=parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def parse_picks(text: str | None) -> str | list[str] | None:
    return text if text in (None, "all") else _split(str(text), ",")


def parse_reference(text: str | None) -> str | list[tuple[str, str]] | None:
    if text is None or ":" not in text:
        return text
    pairs = (pair.partition(":") for pair in _split(text, ","))
    return [(first.strip(), second.strip()) for first, _, second in pairs]


def parse_groups(text: str | None) -> str | list[list[str]] | None:
    if text is None or not {",", "/"} & set(text):
        return text
    return [_split(group, ",") for group in _split(text, "/")]


def _parse_montage(text: str) -> str | list[str]:
    return text if text == "10-20" else _split(text.replace(":", "-"), ",")


def _parse_bandpass(edges: tuple[str, str]) -> tuple[float | None, ...]:
    try:
        return tuple(None if edge.lower() == "none" else float(edge) for edge in edges)
    except ValueError:
        raise ArgumentError(
            f"--bandpass-hz is {' '.join(edges)!r}; give two numbers, or 'none' for either."
        ) from None


def _parse_notch(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _split(text: str, separator: str) -> list[str]:
    return [part.strip() for part in text.split(separator) if part.strip()]


# For each of `EncodeOptions` that a file can need: its flag, and what turns that into its value.
_ENCODE_FLAGS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "num_codebooks": (NumCodebooks, int),
    "max_error_uv": (MaxErrorUv, float),
    "sfreq": (Sfreq, float),
    "unit": (Unit, str),
    "picks": (Picks, parse_picks),
    "montage": (Montage, _parse_montage),
    "reference": (Reference, parse_reference),
    "bandpass_hz": (BandpassHz, _parse_bandpass),
    "notch_hz": (NotchHz, _parse_notch),
    "groups": (Groups, parse_groups),
    "seed": (Seed, int),
}
