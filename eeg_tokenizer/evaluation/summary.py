"""A report's findings in sentences, for the top of the page and for the terminal."""

from collections.abc import Iterator, Mapping
from typing import Any

from .learnability import FEWEST_WINDOWS

Entry = Mapping[str, Any]


def summarize(results: Entry) -> list[str]:
    """A paragraph for each checkpoint, and one on the downstream task if there is one."""
    checkpoints = [method for method in results["methods"] if method["kind"] == "checkpoint"]
    paragraphs = [f"{_fidelity(method)} {_learnability(method)}" for method in checkpoints]
    if task := results["downstream"]:
        paragraphs.append(" ".join(_downstream(task, checkpoints)))
    return paragraphs


def featured_row(method: Entry) -> Entry:
    """A checkpoint's results at its default depth, or at the nearest that was measured."""
    return next(row for row in method["results"] if row["depth"] == method["featured_depth"])


def with_interval(scores: Entry, key: str) -> str:
    low, high = scores[f"{key}_interval"]
    return f"{scores[key]:z.1f} [{low:z.1f}, {high:z.1f}]"


def _fidelity(method: Entry) -> str:
    row = featured_row(method)
    return (
        f"{method['name']} at depth {row['depth']} spends {row['tokens_per_second']:.3g} tokens "
        f"({row['bits_per_second']:.0f} bits) a second on each channel, and decodes with an error "
        f"of {row['prd']:.1f}% of the signal's size."
    )


def _learnability(method: Entry) -> str:
    if not (read := method["learnability"]):
        return (
            f"Measuring what can be read from its tokens takes {FEWEST_WINDOWS} windows of one "
            "channel and 4 s, from more than one moment; there were fewer."
        )
    neighbour = read["from_neighbour"]
    return (
        "Without decoding, a linear read-out of its tokens follows the waveform with a correlation "
        f"of {read['waveform']:z.2f}, and band powers to {read['band_power_error_db']:.1f} dB."
    ) + (
        "" if neighbour is None else f" Another channel predicts {neighbour:.0%} of their variance."
    )


def _downstream(task: Entry, checkpoints: list[Entry]) -> Iterator[str]:
    yield (
        f"On the originals, a classifier tells {', '.join(task['examples'])} apart with a balanced "
        f"accuracy of {with_interval(task, 'accuracy')}%, where chance is {task['chance']:.0f}%."
    )
    if not task["above_chance"]:
        yield "That is not clearly above chance, so this task cannot show what the tokens lose."
        return
    for method in checkpoints:
        row, depth = featured_row(method), method["under_one_point_from"]["retrained"]
        yield (
            f"Retrained on what {method['name']} decodes at depth {row['depth']}, it loses "
            f"{with_interval(row['downstream']['retrained'], 'loss')} points"
        ) + ("." if depth is None else f", and under one point from depth {depth}.")
