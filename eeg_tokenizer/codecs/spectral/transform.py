"""A lapped cosine transform (MDCT) in which n frames of samples give n frames of coefficients.

Neighbouring frames are folded into each other around their boundary, and each then gets a DCT-IV.
Nothing is folded at the two ends of a signal, so they need no padding.
"""

import math
from dataclasses import dataclass

import torch

LARGEST_COEFFICIENT_UV = 1e7  # far beyond what codes can say, and far from overflow

_SAMPLES_PER_FFT = 2**17  # so that they stay in the cache


@dataclass(frozen=True)
class Transform:
    """One codec's transform.

    Args:
        length: Samples per frame.
        overlap: Samples over which one frame fades into the next.
        steepness: From 0 for the sine window, whose main lobe is narrow, to 1 for one like
            Vorbis's, which leaks less to distant frequencies.
        eased_samples: The DCT-IV's cosines all end at zero. Easing this many of a signal's last
            samples towards zero, and back on decoding, spares its last frame a step.
    """

    length: int
    overlap: int
    steepness: float
    eased_samples: int

    def to_coefficients(self, signal: torch.Tensor) -> torch.Tensor:
        """(batch, frames * length) to (batch, frames, length)."""
        frames = signal.clone(memory_format=torch.contiguous_format).unflatten(1, (-1, self.length))
        frames[:, -1, self.length - self.eased_samples :] *= self._ease().to(frames)
        # FFTs round differently from one batch size to another, and a search would magnify that.
        precision = torch.float32 if signal.device.type == "mps" else torch.float64
        return _dct4(self._fold(frames, 1), precision)

    def to_signal(self, coefficients: torch.Tensor) -> torch.Tensor:
        """(batch, frames, length), which may be overwritten, to (batch, frames * length)."""
        frames = self._fold(_dct4(coefficients, coefficients.dtype), -1)
        frames[:, -1, self.length - self.eased_samples :] /= self._ease().to(frames)
        return frames.flatten(1)

    def _ease(self) -> torch.Tensor:
        return (math.pi / 2 * _midpoints(self.eased_samples)).cos()

    def _fold(self, frames: torch.Tensor, direction: int) -> torch.Tensor:
        """Rotate, in place, each pair of samples that mirror each other across a boundary."""
        reach = self.overlap // 2
        distance = _midpoints(reach)
        fade = (1 - self.steepness) * distance + self.steepness * (math.pi / 2 * distance).sin()
        angle = direction * math.pi / 4 * (1 - fade)
        cos, sin = angle.cos().to(frames), angle.sin().to(frames)
        before, after = frames[:, :-1, -reach:], frames[:, 1:, :reach]
        from_before, from_after = before.flip(-1), after.flip(-1)
        after.mul_(cos).add_(from_before.mul_(sin))
        before.mul_(cos.flip(0)).sub_(from_after.mul_(sin.flip(0)))
        return frames


def _midpoints(count: int) -> torch.Tensor:
    return (torch.arange(count, dtype=torch.float64) + 0.5) / count


def _dct4(frames: torch.Tensor, precision: torch.dtype) -> torch.Tensor:
    """The orthonormal DCT-IV, which is its own inverse. It may overwrite `frames`."""
    length = frames.shape[-1]
    angle = -math.pi * (torch.arange(length // 2, dtype=torch.float64) + 1 / 8) / length
    twiddle = ((1j * angle).exp() * (2 / length) ** 0.25).to(frames.device, precision.to_complex())
    for pairs in frames.view(-1, length // 2, 2).split(max(1, _SAMPLES_PER_FFT // length)):
        pairs[..., 1] = pairs[..., 1].flip(-1)
        packed = torch.view_as_complex(pairs.to(precision)).mul_(twiddle)
        pairs.copy_(torch.view_as_real(torch.fft.fft(packed).mul_(twiddle)))
        pairs[..., 1] = pairs[..., 1].flip(-1).neg_()
    return frames
