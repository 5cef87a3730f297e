"""The first code of a frame: how loud it is, and the outline of its spectrum."""

import math

import torch

from ..spectral.envelopes import excess_after, likeliest, likeliest_gain
from .config import DB_PER_STEP, LOUDNESS_STEPS, SILENT_UV

LOG_POWER_PER_DB = math.log(10) / 10

# An empty band, as above a slow source's Nyquist frequency, is taken to lie on a floor, so that it
# does not decide the outline. The floor is the sum of these shares of the bands' geometric mean
# and of their total.
_FLOOR_OF_TYPICAL, _FLOOR_OF_TOTAL = 3e-3, 1e-7
_TINY_POWER = 1e-9


def band_powers(coefficients: torch.Tensor, bands: list[slice]) -> torch.Tensor:
    """(frames, bands): the mean square in each band, above a floor."""
    averaging = coefficients.new_zeros(coefficients.shape[1], len(bands), device="cpu")
    for column, band in enumerate(bands):
        averaging[band, column] = 1 / (band.stop - band.start)
    powers = (coefficients.square() @ averaging.to(coefficients.device)).add_(_TINY_POWER)
    typical = powers.log().mean(dim=1, keepdim=True).exp_()
    return powers + (_FLOOR_OF_TYPICAL * typical + _FLOOR_OF_TOTAL * powers.sum(1, keepdim=True))


def choose_envelopes(powers: torch.Tensor, outlines: torch.Tensor) -> torch.Tensor:
    """(frames,) codes for (frames, bands) powers. Those of step 0, silence, are all 0."""
    weights = powers.new_ones(powers.shape[1])
    outline = likeliest(powers, outlines, weights, any_gain=True)
    gain = likeliest_gain(excess_after(powers, outlines.index_select(0, outline)), weights)
    steps = (gain - 2 * math.log(SILENT_UV)) / (DB_PER_STEP * LOG_POWER_PER_DB)
    step = steps.round_().clamp_(0, LOUDNESS_STEPS - 1).long()
    return (step * len(outlines) + outline) * (step > 0)


def envelope_table(outlines: torch.Tensor) -> torch.Tensor:
    """(codes, bands): the logarithm of the power that each code stands for."""
    steps = torch.arange(LOUDNESS_STEPS).to(outlines)
    gains = 2 * math.log(SILENT_UV) + steps * DB_PER_STEP * LOG_POWER_PER_DB
    return (gains[:, None, None] + outlines).flatten(0, 1)
