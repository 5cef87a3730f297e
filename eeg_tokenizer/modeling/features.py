"""Bringing any codec's code vectors and latents to a scale that a model can learn from."""

import torch

from ..codecs.base import Codec

MOST_DIMENSIONS = 32
_SAMPLED_FRAMES = 1024


def whitened(vectors: torch.Tensor) -> torch.Tensor:
    """Each of (codebooks, size, width) along its principal axes, with unit variance on each."""
    axes, spreads, _ = torch.linalg.svd(vectors - vectors.mean(1, keepdim=True), False)
    used = spreads > 1e-3 * spreads[:, :1]  # the rest is padding or rounding
    width = min(max(1, int(used.sum(dim=1).max())), MOST_DIMENSIONS)
    return (axes * used[:, None])[..., :width] * vectors.shape[1] ** 0.5


def typical_latents(codec: Codec, depth: int) -> tuple[int, float]:
    """The width of a codec's latents, and the median RMS of those of random codes."""
    shape, generator = (_SAMPLED_FRAMES, depth, 1), torch.Generator().manual_seed(0)
    latents = codec.embed(torch.randint(codec.config.codebook_size, shape, generator=generator))
    return latents.shape[-1], float(latents.square().mean(dim=-1).sqrt().median()) or 1.0
