"""The lapped codec's envelope codes, which say band by band how large a frame's errors are."""

import numpy as np
import torch

from ..spectral.envelopes import excess_after, likeliest, likeliest_gain
from .config import (
    DB_PER_LEVEL,
    LEVELS_PER_BIT,
    LEVELS_PER_STEP,
    LOUDNESS_STEPS,
    SILENT_LEVEL,
    UNIT_LEVEL,
)
from .frames import LOG_POWER_PER_LEVEL, band_of

# The bands of a code vector, in 128ths of the spectrum, which at 256 Hz are hertz. Finer ones tell
# a classifier more about the subject and the device than about the state of the brain.
SUMMARY_EDGES = (0, 1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)

_FLOOR_UNDER_WATER = 8  # levels below the water line, above which errors are given bits
_TINY_POWER = 1e-12


def excess_of(sums: torch.Tensor, widths: torch.Tensor, bits: int) -> torch.Tensor:
    """The excess of (frames, 3, bands) band sums, for an envelope that will guide `bits`.

    Errors too small to be given any of those bits are hidden under a floor, so that no code is
    wasted on describing them.
    """
    power, ratio, precision = sums.unbind(1)
    heights = (power / widths + _TINY_POWER).log_()
    budget = bits * LEVELS_PER_BIT * LOG_POWER_PER_LEVEL
    water = (heights @ widths - budget) / widths.sum()
    for _ in range(4):  # Newton's method, from below
        above = (heights - water[:, None]).relu_()
        water += (above @ widths - budget) / (above.sign_() @ widths)
    floor = (water - _FLOOR_UNDER_WATER * LOG_POWER_PER_LEVEL).exp() + _TINY_POWER
    return torch.addcmul(ratio, floor[:, None], precision)


def log_powers(levels: torch.Tensor) -> torch.Tensor:
    """Levels on the scale that envelopes are chosen on."""
    return levels.float() * LOG_POWER_PER_LEVEL


def first_two_codes(
    excess: torch.Tensor, outlines: torch.Tensor, details: torch.Tensor, widths: torch.Tensor
) -> list[torch.Tensor]:
    """The first two codes, chosen together: a loudness with an outline, and a detail."""
    outlines, details = log_powers(outlines), log_powers(details)
    outline = likeliest(excess, outlines, widths, any_gain=True)
    detail = likeliest(excess_after(excess, outlines[outline]), details, widths, any_gain=True)
    excess = excess_after(excess, details[detail])
    outline = likeliest(excess, outlines, widths, any_gain=True)
    gain = likeliest_gain(excess_after(excess, outlines[outline]), widths)
    level = UNIT_LEVEL + gain / LOG_POWER_PER_LEVEL
    step = ((level - SILENT_LEVEL) / LEVELS_PER_STEP).round().clamp(1, LOUDNESS_STEPS - 1)
    return [step.long() * len(outlines) + outline, detail]


def at_every_loudness(outlines: torch.Tensor) -> torch.Tensor:
    """The first codebook, (steps * outlines, bands)."""
    steps = torch.arange(LOUDNESS_STEPS).to(outlines)
    gains = steps * LEVELS_PER_STEP + (SILENT_LEVEL - UNIT_LEVEL)
    return (gains[:, None, None] + outlines).flatten(0, 1)


def summarized(envelopes: torch.Tensor, length: int) -> torch.Tensor:
    """(codes, bands) levels as mean decibels between `SUMMARY_EDGES`, which still add up."""
    decibels = envelopes[:, band_of(length)].float() * DB_PER_LEVEL
    parts = decibels.split((np.diff(SUMMARY_EDGES) * length // SUMMARY_EDGES[-1]).tolist(), dim=1)
    return torch.stack([part.mean(1) for part in parts], dim=1)
