"""Numbers to codes and back: a scale that is fine near zero, written in base `size`."""

import math

import torch

_KNEE = 0.1  # in root mean squares; steps are even below this, and in proportion above
_LARGEST = 32.0
_SPAN = math.asinh(_LARGEST / _KNEE)


def to_digits(values: torch.Tensor, size: int, depth: int) -> torch.Tensor:
    """(..., count) values of about unit size to (..., depth, count) codes."""
    # Deep digits need 64 bits, which Apple's GPUs lack.
    precise = (values.cpu() if values.is_mps else values).to(torch.float64)
    left, digits = (torch.asinh(precise / _KNEE) / _SPAN + 1) / 2, []
    for _ in range(depth):
        digits.append((left * size).floor().clamp(0, size - 1))
        left = left * size - digits[-1]
    return torch.stack(digits, dim=-2).long().to(values.device)


def from_digits(codes: torch.Tensor, size: int) -> torch.Tensor:
    """(..., depth, count) codes to (..., count) values, each in the middle of its step."""
    return _KNEE * torch.sinh(_SPAN * digit_values(codes, size).sum(dim=-2))


def digit_values(codes: torch.Tensor, size: int) -> torch.Tensor:
    """What each of (..., depth, count) codes adds on the scale from -1 to 1."""
    places = torch.arange(1, codes.shape[-2] + 1, device=codes.device)[:, None]
    return (2 * codes + 1 - size) / float(size) ** places
