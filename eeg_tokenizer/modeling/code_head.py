"""Predicting a step's codes through their vectors, so that like codes get like logits."""

from typing import NamedTuple

import torch
from torch import nn
from torch.nn.functional import cross_entropy, gelu, pad

from .config import EEGConfig
from .model import Steps

_KEY_WIDTH = 16
# The prior spans many nats, and Adam moves a weight by about one learning rate a step.
_PRIOR_GAIN = 10.0


class Forecast(NamedTuple):
    """A Gaussian over each codebook's vectors. Both are (..., codebooks, width)."""

    mean: torch.Tensor
    precision: torch.Tensor


class CodeHead(nn.Module):
    """Scores each code by its vector's distance from a predicted one, plus a prior for the code.

    The predicted vector starts from the channel's own past. To that it adds how far the other
    channels of the frame stray from theirs, with weights that the transformer chooses. This is a
    spatial filter, and it spares the transformer from carrying every waveform through its layers.
    """

    def __init__(self, config: EEGConfig, place_width: int) -> None:
        super().__init__()
        depth, hidden_size = config.num_codebooks, config.backbone.hidden_size
        self.state = nn.Linear(2 * hidden_size + place_width, 2 * hidden_size)
        self.gaussian = nn.Linear(2 * hidden_size, 2 * depth * config.vector_width)
        self.query = nn.Linear(2 * hidden_size, depth * _KEY_WIDTH)
        self.key = nn.Linear(hidden_size + place_width, _KEY_WIDTH)
        self.gaussian.initial_gain = self.query.initial_gain = 0.0  # type: ignore[assignment]
        self.past_weights = nn.Parameter(torch.zeros(2, depth, config.vector_width))
        self.prior = nn.Parameter(torch.zeros(depth, config.vocabulary.codebook_size))

    def forward(self, steps: Steps, causal: bool) -> Forecast:
        """The forecast for every step, from earlier steps alone if `causal`."""
        hidden, known = steps.last_hidden_state, steps.known[..., None, None]
        expected = self.expect(steps.vectors, steps.known)
        surprises = (steps.vectors - expected) * known
        return self.forecast(hidden, delayed(hidden, 1), steps.places, expected, surprises, causal)

    def expect(self, vectors: torch.Tensor, known: torch.Tensor) -> torch.Tensor:
        """Each step's vectors as its channel's last frame and its mean so far suggest them."""
        means = vectors.cumsum(dim=1) / known.cumsum(dim=1).clamp(min=1)[..., None, None]
        return delayed(self.past_weights[0] * vectors + self.past_weights[1] * means, 1)

    def forecast(
        self,
        hidden: torch.Tensor,
        frame_before: torch.Tensor,
        places: torch.Tensor,
        expected: torch.Tensor,
        surprises: torch.Tensor,
        causal: bool,
    ) -> Forecast:
        """Every argument begins with (batch, frames, groups), and frames do not meet here."""
        latest = delayed(hidden, 2) if causal else hidden
        state = gelu(self.state(torch.cat([latest, frame_before, places], dim=-1)))
        queries = self.query(state).unflatten(-1, (-1, _KEY_WIDTH))
        keys = self.key(torch.cat([hidden, places], dim=-1))
        weights = torch.einsum("bfgkd,bfsd->bfkgs", queries, keys) / _KEY_WIDTH
        weights = weights.tril(-1) if causal else weights
        shared = torch.einsum("bfkgs,bfskw->bfgkw", weights, surprises)
        offset, scale = self.gaussian(state).unflatten(-1, (2, *expected.shape[-2:])).unbind(-3)
        return Forecast(expected + shared + offset, scale.float().clamp(-12, 12).exp())

    def logits(self, forecast: Forecast, code_vectors: torch.Tensor) -> list[torch.Tensor]:
        """(steps, codebook size) for each codebook, from a forecast (steps, codebooks, width)."""
        mean, precision = forecast
        form = torch.cat([precision * mean, -precision / 2], dim=-1)
        powers = torch.cat([code_vectors, code_vectors.square()], dim=-1).float()
        # The two terms nearly cancel, which half precision would lose.
        with torch.autocast(form.device.type, enabled=False):
            parts = zip(_PRIOR_GAIN * self.prior.float(), form.unbind(1), powers, strict=True)
            return [torch.addmm(prior, weights, table.T) for prior, weights, table in parts]


def mean_loss(logits: list[torch.Tensor], codes: torch.Tensor) -> torch.Tensor:
    """Nats for each of (steps, codebooks) codes; -1 is left out."""
    pairs = zip(logits, codes.T, strict=True)
    total = sum(cross_entropy(*pair, ignore_index=-1, reduction="sum") for pair in pairs)
    return total / (codes >= 0).sum().clamp(min=1)


def delayed(values: torch.Tensor, dim: int) -> torch.Tensor:
    """Moved one place later along `dim`, with zeros in front."""
    return pad(values, (0, 0) * (values.ndim - 1 - dim) + (1, -1))
