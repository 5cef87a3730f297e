"""Searching a codebook, in the way that is fastest on each device."""

import torch
from torch.nn import functional

_WIDEST_FUSED = 32  # for wider rows, the matrix product is nearly all of the work
_FEWEST_FUSED = 256  # rows; fewer are searched sooner than the kernel is loaded
_ROWS_PER_PRODUCT = 512  # on a processor, so that the costs stay in its cache
_ROWS_PER_GPU_PRODUCT = 2**16


def cheapest_entries(
    rows: torch.Tensor, entries: torch.Tensor, biases: torch.Tensor, *, either_sign: bool = False
) -> torch.Tensor:
    """For each of (count, width) rows, the index of the entry of least `bias + row @ entry`.

    With `either_sign`, the cost is `bias - abs(row @ entry)`, which tries the entry's negative too.
    """
    fusable = rows.is_cpu and rows.dtype == torch.float32 and rows.shape[1] <= _WIDEST_FUSED
    if fusable and len(rows) >= _FEWEST_FUSED:
        from .fused_search import search

        return torch.from_numpy(search(rows.numpy(), entries.numpy(), biases.numpy(), either_sign))

    def costs(block: torch.Tensor) -> torch.Tensor:
        if either_sign:
            return (block @ entries.T).abs_().neg_().add_(biases)
        return torch.addmm(biases, block, entries.T)

    blocks = rows.split(_ROWS_PER_PRODUCT if rows.is_cpu else _ROWS_PER_GPU_PRODUCT)
    return torch.cat([cheapest(costs(block)) for block in blocks])


def nearest_entries(vectors: torch.Tensor, entries: torch.Tensor) -> torch.Tensor:
    """For each of (count, width) vectors, the index of the nearest entry."""
    return cheapest_entries(vectors, -entries, entries.square().sum(dim=1) / 2)


def nearest_signed_entries(
    vectors: torch.Tensor, entries: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The nearest among the entries and their negatives: its index, and whether it is negated."""
    chosen = cheapest_entries(vectors, entries, entries.square().sum(dim=1) / 2, either_sign=True)
    return chosen, (vectors * entries.index_select(0, chosen)).sum(dim=1) < 0


def products(
    rows: torch.Tensor, columns: torch.Tensor, bias: torch.Tensor | None = None
) -> torch.Tensor:
    """`linear`. On a processor, oneDNN's convolution does that up to twice as fast as MKL."""
    if not rows.is_cpu:
        return functional.linear(rows, columns, bias)
    image = rows.reshape(1, 1, *rows.shape).permute(0, 3, 1, 2)
    return functional.conv2d(image, columns[..., None, None], bias)[0, :, 0].T


def cheapest(costs: torch.Tensor) -> torch.Tensor:
    """Each row's `argmin`. NumPy's is vectorised, and many times as fast."""
    return torch.from_numpy(costs.numpy().argmin(axis=1)) if costs.is_cpu else costs.argmin(dim=1)
