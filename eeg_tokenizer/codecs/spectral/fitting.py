"""What fitting either transform codec starts from: its settings, and a sample of frames."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch

from ...errors import ArgumentError, RecordingError

_MOST_SILENT_BATCHES = 100


@dataclass(frozen=True)
class FitSettings:
    """A recipe's `fit`. docs/banded.md explains each field."""

    frames: int = 100_000
    iterations: int = 8
    variety: float = 1.0

    @classmethod
    def from_recipe(cls, settings: Mapping[str, Any]) -> Self:
        names = [field.name for field in fields(cls)]
        for name, value in settings.items():
            if name not in names:
                raise ArgumentError(f"The recipe's fit has {name!r}; set only {', '.join(names)}.")
            kind, low = (int | float, 0) if name == "variety" else (int, 1)
            if not (isinstance(value, kind) and value >= low):
                wanted = "a number" if name == "variety" else "a whole number"
                raise ArgumentError(f"The fit's {name} is {value!r}; give {wanted}, {low} or more.")
        return cls(**settings)


def collect_frames(
    batches: Iterator[torch.Tensor],
    to_frames: Callable[[torch.Tensor], torch.Tensor],
    count: int,
    silence_uv: float,
) -> torch.Tensor:
    """(count, coefficients) in random order, from those frames whose RMS is above `silence_uv`.

    `to_frames` turns (batch, samples) into (frames, coefficients).
    """
    collected, silent_batches = torch.empty(0), 0
    places = torch.randperm(count)
    while len(places):
        frames = to_frames(next(batches)[:, 0].float().cpu())
        live = frames[frames.square().mean(dim=1) > silence_uv**2][: len(places)]
        if not len(collected):
            collected = frames.new_empty(count, frames.shape[1])
        collected[places[: len(live)]], places = live, places[len(live) :]
        silent_batches = 0 if len(live) else silent_batches + 1
        if silent_batches == _MOST_SILENT_BATCHES:
            raise RecordingError("The recordings are too faint to fit to; check their unit.")
    return collected
