"""The encoder for processors, without gradients.

In `layers.py`, the skip, the ELU and the reflection before a convolution each make a pass over
memory, and in bfloat16 they take as long as the convolutions. One compiled loop does all three.
"""

from typing import Any

import numba
import numpy as np
import torch
from numba.extending import overload
from torch.nn import functional

from ...compiled import compiled
from .layers import Conv, Residual, Stack, as_image, overhang

_F = np.float32
_compiled = compiled(error_model="numpy", fastmath={"contract", "nnan"})


class FusedEncoder:
    def __init__(self, encoder: Stack, dtype: torch.dtype) -> None:
        self._encoder, self._dtype = encoder, dtype
        self._weights = {
            layer: (as_image(layer.weight.to(dtype)), layer.bias.to(dtype))
            for layer in encoder.modules()
            if isinstance(layer, Conv) and layer.bias is not None
        }

    def __call__(self, signal: torch.Tensor) -> torch.Tensor:
        """(batch, samples, 1) to (batch, frames, width)."""
        first, *layers = self._encoder
        x, skip = first(signal[:, None].permute(0, 3, 1, 2)).to(self._dtype), None
        for layer in layers:
            if isinstance(layer, Residual):
                x, skip = self._convolve(layer.widen, self._convolve(layer.narrow, x)), x
            elif isinstance(layer, Conv):
                x, skip = self._convolve(layer, x, skip), None
        return x.squeeze(2).transpose(1, 2)

    def _convolve(
        self, layer: Conv, x: torch.Tensor, skip: torch.Tensor | None = None
    ) -> torch.Tensor:
        """`layer(elu(x + skip))`."""
        (batch, width, _, steps), (left, right) = x.shape, overhang(layer)
        padded = x.new_empty(batch, 1, left + steps + right, width).permute(0, 3, 1, 2)
        added = _rows(x if skip is None else skip)
        _activate(_rows(x), added, _F(skip is not None), _rows(padded), width, left)
        return functional.conv2d(padded, *self._weights[layer], (1, layer.stride[0]))


def _rows(x: torch.Tensor) -> np.ndarray:
    """(batch, steps * width), with bfloat16 as its bits, since NumPy lacks that type."""
    x = x.permute(0, 2, 3, 1).contiguous().flatten(1)
    return (x.view(torch.uint16) if x.dtype == torch.bfloat16 else x).numpy()


def _load(stored: Any) -> Any:
    """A stored value as float32."""


def _store(value: Any, into: Any) -> Any:
    """A float32 in the form that the array `into` stores."""


@overload(_load)
def _load_for(stored):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if stored == numba.float32:
        return lambda stored: stored
    return lambda stored: np.uint32(np.uint32(stored) << 16).view(_F)


@overload(_store)
def _store_for(value, into):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if into.dtype == numba.float32:
        return lambda value, into: value
    return lambda value, into: np.uint16(np.uint32(_F(value).view(np.uint32) + 0x8000) >> 16)


@_compiled
def _elu(x: Any) -> Any:
    """Exact to float32, and unlike a call of `expm1` it lets the loop around it be vectorised."""
    low = min(max(x, _F(-30)), _F(0))
    twos = np.rint(low * _F(1 / np.log(2)))
    r = low - twos * _F(np.log(2))
    series = _F(1 / 24) + r * (_F(1 / 120) + r * (_F(1 / 720) + r * _F(1 / 5040)))
    series = r + r * r * (_F(1 / 2) + r * (_F(1 / 6) + r * series))
    scale = np.int32(np.int32(twos * _F(2**23)) + np.int32(127 << 23)).view(_F)
    return max(x, _F(0)) + (scale * series + (scale - _F(1)))


@_compiled
def _activate(
    x: np.ndarray, skip: np.ndarray, gain: Any, padded: np.ndarray, width: int, left: int
) -> None:
    """Fill `padded` with elu(x + gain * skip), reflected as `layers.Conv` reflects."""
    steps = x.shape[1] // width
    last = max(steps - 1, left)
    for row in range(len(x)):
        ours, added, inside = x[row], skip[row], padded[row, left * width :]
        for at in range(len(ours)):
            inside[at] = _store(_elu(_load(ours[at]) + gain * _load(added[at])), inside)
        for edge in range(padded.shape[1] // width - steps):
            step = edge - left if edge < left else edge - left + steps
            source = last - abs(last - abs(step))
            for at in range(width):
                value = inside[source * width + at] if source < steps else 0
                padded[row, (left + step) * width + at] = value
