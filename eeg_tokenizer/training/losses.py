"""The losses of the BrainCodec and DAC papers, and a relative one of our own.

Those on signals take the reconstruction, then the original, both (rows, samples).
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch.nn import functional

_ALL_WINDOWS = tuple(2**power for power in range(5, 12))
_DAC_WINDOWS = (512, 2048)
_LINE_WINDOW, _LINE_STRIDE = 128, 64
_SMALLEST_MAGNITUDE = 1e-5
_QUIET = 1e-4  # the mean square of a row that is as good as flat
_SMALL_PRD = 0.03
_COMMITMENT_PER_PRD = 0.1
_SHARE_OF_LAST_ERROR = 0.8

# For each of the discriminator's scales, the output of each layer; the last is its verdict.
Activations = Sequence[Sequence[torch.Tensor]]


def spectrogram(signal: torch.Tensor, window: int) -> torch.Tensor:
    """Complex (rows, frequencies, frames): a Hann window, a quarter hop, zeros beyond the ends."""
    hann = torch.hann_window(window, device=signal.device)
    return torch.stft(
        signal, window, window // 4, window=hann, pad_mode="constant", return_complex=True
    )


def log_prd(decoded: torch.Tensor, original: torch.Tensor) -> torch.Tensor:
    """Each row's error relative to its size, in the logarithm, so quiet and clean rows count."""
    return (_squared_prd(decoded, original) / _SMALL_PRD**2).log1p().mean() / 2


def relative_commitment(
    losses: Mapping[str, torch.Tensor], decoded: torch.Tensor, original: torch.Tensor
) -> torch.Tensor:
    """The commitment loss that goes with `log_prd`, from a codec's own losses and its signals.

    The logarithm keeps loud items from outweighing the rest. Dividing by the PRD keeps the encoder
    from hiding what is hard to quantize, such as mains, in place of passing it on. It is mostly
    the last codebook's error, which is what the decoder sees: pulling as hard towards the first
    codebook would shrink the slow waves' latents, and so take bits from them.
    """
    commitment = losses["commitment"]
    commitment = commitment.lerp(losses.get("last_error", commitment), _SHARE_OF_LAST_ERROR)
    prd = (_squared_prd(decoded.detach(), original) + _SMALL_PRD**2).sqrt()
    return (commitment / (_COMMITMENT_PER_PRD * prd)).log1p().mean()


def spectral(decoded: torch.Tensor, original: torch.Tensor) -> torch.Tensor:
    """BrainCodec's: the mean and the root mean square of the magnitudes' error, at seven scales."""
    terms = []
    for window in _ALL_WINDOWS:
        ours, theirs = _magnitudes(decoded, original, window)
        error = (ours - theirs) / window**0.5
        terms.append(error.abs().mean() + error.norm() / error.numel() ** 0.5)
    return torch.stack(terms).mean()


def line_length(decoded: torch.Tensor, original: torch.Tensor) -> torch.Tensor:
    """BrainCodec's: the relative error in how far the trace travels within each window."""
    window = min(_LINE_WINDOW, original.shape[-1])
    ours, theirs = (
        signal.unfold(-1, window, _LINE_STRIDE).diff().abs().mean(-1)
        for signal in (decoded, original)
    )
    return ((ours - theirs).abs() / theirs.clamp(min=_QUIET)).mean()


def stft(decoded: torch.Tensor, original: torch.Tensor) -> torch.Tensor:
    """DAC's: the error in magnitude and in log power, summed over two scales."""
    pairs = [_magnitudes(decoded, original, window) for window in _DAC_WINDOWS]
    return torch.stack([functional.l1_loss(*pair) + 2 * _log_error(*pair) for pair in pairs]).sum()


def log_spectrogram(decoded: torch.Tensor, original: torch.Tensor) -> torch.Tensor:
    """DAC's mel loss on linear frequencies: the error in log magnitude, over seven scales."""
    pairs = (_magnitudes(decoded, original, window) for window in _ALL_WINDOWS)
    return torch.stack([_log_error(*pair) for pair in pairs]).sum()


def adversarial(decoded: Activations, original: Activations) -> torch.Tensor:
    """The codec's side of the hinge loss."""
    return torch.stack([(1 - layers[-1]).relu().mean() for layers in decoded]).mean()


def feature(decoded: Activations, original: Activations) -> torch.Tensor:
    """The error in the discriminator's hidden layers, relative to their size."""
    terms = [
        functional.l1_loss(ours, theirs.detach()) / theirs.detach().abs().mean().clamp(min=1e-8)
        for our_layers, their_layers in zip(decoded, original, strict=True)
        for ours, theirs in zip(our_layers[:-1], their_layers[:-1], strict=True)
    ]
    return torch.stack(terms).mean()


def discriminator_hinge(decoded: Activations, original: Activations) -> torch.Tensor:
    """The discriminator's side of the hinge loss."""
    terms = [
        (1 + ours[-1]).relu().mean() + (1 - theirs[-1]).relu().mean()
        for ours, theirs in zip(decoded, original, strict=True)
    ]
    return torch.stack(terms).mean()


def _squared_prd(decoded: torch.Tensor, original: torch.Tensor) -> torch.Tensor:
    return (decoded - original).square().mean(-1) / (original.square().mean(-1) + _QUIET)


def _magnitudes(
    decoded: torch.Tensor, original: torch.Tensor, window: int
) -> tuple[torch.Tensor, torch.Tensor]:
    return spectrogram(decoded, window).abs(), spectrogram(original, window).abs()


def _log_error(ours: torch.Tensor, theirs: torch.Tensor) -> torch.Tensor:
    ours, theirs = (m.clamp(min=_SMALLEST_MAGNITUDE).log10() for m in (ours, theirs))
    return functional.l1_loss(ours, theirs)


SIGNAL_LOSSES: dict[str, Callable[[torch.Tensor, torch.Tensor], torch.Tensor]] = {
    "time": functional.l1_loss,
    "time_squared": functional.mse_loss,
    "log_prd": log_prd,
    "spectral": spectral,
    "line_length": line_length,
    "stft": stft,
    "spectrogram": log_spectrogram,
}
ADVERSARIAL_LOSSES = {"adversarial": adversarial, "feature": feature}
# A codec gives those of these that apply to it.
QUANTIZER_LOSSES = ("commitment", "relative_commitment", "codebook")
# Older recipes may name these. They are accepted, and have no effect.
RETIRED_LOSSES = ("latent_offset",)
LOSS_NAMES = (*SIGNAL_LOSSES, *ADVERSARIAL_LOSSES, *QUANTIZER_LOSSES)
