"""Predicting a step's codes through their vectors, so that like codes get like logits."""

from typing import NamedTuple

import torch
from torch import nn
from torch.nn.functional import cross_entropy, gelu, pad

from .config import EEGConfig
from .model import Steps

_COVARIANCES = 4  # each for its own share of the vectors' dimensions, such as a band
_KEY_WIDTH = 16
# Adam moves a weight by about one learning rate a step, and some must go a long way from zero.
_GAIN = 10.0


class Past(NamedTuple):
    """What the earlier frames say of each frame. All begin with (batch, frames)."""

    hidden: torch.Tensor  # (..., groups, hidden size): the states of the frame before
    summary: torch.Tensor  # (..., groups, 2 * dimensions): each channel's mean and spread so far
    expected: torch.Tensor  # (..., groups, dimensions): its vectors, if nothing else were known
    log_precision: torch.Tensor  # (..., groups, dimensions): how sure that is
    covariances: torch.Tensor  # (..., covariances, groups, groups)


class CodeHead(nn.Module):
    """Scores each code by a Gaussian over the code vectors, plus a learned prior for the code.

    The mean starts from the channel's own past. To that it adds a linear regression on how far the
    frame's other channels stray from theirs. The covariance for this is the sum of what the earlier
    frames show and of what the transformer predicts. So the transformer need not carry waveforms
    through its layers, and a continuation keeps its prompt's correlations.
    """

    def __init__(self, config: EEGConfig, place_width: int) -> None:
        super().__init__()
        width, dimensions = config.backbone.hidden_size, config.num_codebooks * config.vector_width
        self.state = nn.Linear(2 * width + 2 * dimensions + place_width, 2 * width)
        self.keys = nn.Linear(2 * width, _COVARIANCES * _KEY_WIDTH)
        self.gaussian = nn.Linear(2 * width, 3 * dimensions)
        self.gaussian.initial_gain = 0.0  # type: ignore[assignment]
        self.past_weights = nn.Parameter(torch.zeros(4, dimensions))
        self.shares = nn.Parameter(torch.zeros(_COVARIANCES, dimensions))
        self.prior = nn.Parameter(
            torch.zeros(config.num_codebooks, config.vocabulary.codebook_size)
        )

    def forward(self, steps: Steps, causal: bool) -> torch.Tensor:
        """The `forecast` for every step."""
        return self.forecast(steps, self.look_back(steps), causal)

    def look_back(self, steps: Steps) -> Past:
        vectors, known = steps.vectors.flatten(-2), steps.known[..., None]
        frames_so_far, groups = known.cumsum(1).clamp(min=1), known.sum(2).clamp(min=1)
        mean_weights, spread_weights = (_GAIN * self.past_weights).chunk(2)
        means = vectors.cumsum(dim=1) / frames_so_far
        expected = _delayed(mean_weights[0] * vectors + mean_weights[1] * means, 1)
        surprises = ((vectors - expected) * known).detach()
        spreads = ((surprises.square().cumsum(dim=1) / frames_so_far).sqrt() + 0.05).log() * known
        mean_spread = (spreads.sum(dim=2) / groups)[:, :, None]

        with torch.autocast(vectors.device.type, enabled=False):
            surprises = surprises.float()[:, :, None]
            products = (surprises * self._shares()[:, None]) @ surprises.mT
        # Every frame counts alike, so that one artefact does not decide the covariance.
        power = products.diagonal(0, -2, -1).sum(dim=-1) / groups
        return Past(
            hidden=_delayed(steps.last_hidden_state, 1),
            summary=_delayed(torch.cat([means.asinh(), spreads], dim=-1), 1),
            expected=expected,
            log_precision=_delayed(
                spread_weights[0] * spreads + spread_weights[1] * mean_spread, 1
            ),
            covariances=_delayed((products / (power[..., None, None] + 1e-6)).cumsum(dim=1), 1),
        )

    def forecast(self, steps: Steps, past: Past, causal: bool) -> torch.Tensor:
        """The weights of each code vector and of its squares in the logits.

        They are (batch, frames, groups, codebooks, 2 * width). If `causal`, a group's depend only
        on the groups before it, and otherwise on all that are known.
        """
        hidden = _delayed(steps.last_hidden_state, 2) if causal else steps.last_hidden_state
        state = gelu(self.state(torch.cat([hidden, past.hidden, past.summary, steps.places], -1)))
        offset, trust, log_precision = self.gaussian(state).float().chunk(3, dim=-1)
        keys = self.keys(state).float().unflatten(-1, (_COVARIANCES, -1)).transpose(2, 3)
        surprises = (steps.vectors.flatten(-2) - past.expected) * steps.known[..., None]
        with torch.autocast(state.device.type, enabled=False):
            covariances, shares = past.covariances + keys @ keys.mT, self._shares()
            shared, unexplained = _regress(covariances, surprises.float(), steps.known, causal)
            mean = past.expected + offset + (1 + trust) * (shared * shares[:, None]).sum(dim=2)
            log_precision = past.log_precision + log_precision - unexplained.log().mT @ shares
        precision = log_precision.clamp(-12, 12).exp()
        parts = (precision * mean, -precision / 2)
        return torch.cat([part.view(steps.vectors.shape) for part in parts], dim=-1)

    def logits(self, forecast: torch.Tensor, code_vectors: torch.Tensor) -> list[torch.Tensor]:
        """(steps, codebook size) for each codebook, from (steps, codebooks, 2 * width)."""
        powers = torch.cat([code_vectors.float(), code_vectors.float().square()], dim=-1)
        # The two terms nearly cancel, which half precision would lose.
        with torch.autocast(forecast.device.type, enabled=False):
            parts = zip(_GAIN * self.prior.float(), forecast.unbind(1), powers, strict=True)
            return [torch.addmm(prior, weights, table.T) for prior, weights, table in parts]

    def _shares(self) -> torch.Tensor:
        """(covariances, dimensions): how much each dimension belongs to each covariance."""
        return (_GAIN * self.shares.float()).softmax(dim=0)


def mean_loss(logits: list[torch.Tensor], codes: torch.Tensor) -> torch.Tensor:
    """Nats for each of (steps, codebooks) codes; -1 is left out."""
    pairs = zip(logits, codes.T, strict=True)
    total = sum(cross_entropy(*pair, ignore_index=-1, reduction="sum") for pair in pairs)
    return total / (codes >= 0).sum().clamp(min=1)


def _regress(
    covariances: torch.Tensor, values: torch.Tensor, known: torch.Tensor, causal: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    """Predict each group's values from those of the earlier groups, or else of the known ones.

    Returns, for each covariance, the predictions and the share of each group's variance that they
    leave. That share is given as 1 unless `causal`.
    """
    variances = covariances.diagonal(0, -2, -1)
    noise = 1e-3 * variances + 0.1  # so that flat and duplicate channels leave it invertible
    if causal:
        factor = torch.linalg.cholesky(covariances + noise.diag_embed())
        innovations = torch.linalg.solve_triangular(factor, values[:, :, None], upper=False)
        return factor.tril(-1) @ innovations, factor.diagonal(0, -2, -1) ** 2 / (variances + noise)
    among_known = covariances * (known[..., None] & known[..., None, :])[:, :, None]
    solved = torch.linalg.solve(among_known + noise.diag_embed(), values[:, :, None])
    return covariances @ solved, torch.ones_like(variances)


def _delayed(values: torch.Tensor, dim: int) -> torch.Tensor:
    """Moved one place later along `dim`, with zeros in front."""
    return pad(values, (0, 0) * (values.ndim - 1 - dim) + (1, -1))
