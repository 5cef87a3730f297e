"""Fitting and shrinking codebooks whose entries are looked up by direction, as DAC's are."""

import torch
from torch.nn import functional

from ..kmeans import cluster_means, draw_entries, kmeans
from ..search import nearest_entries

_KMEANS_ROUNDS = 8


def fit_entries(vectors: torch.Tensor, size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """K-means on (count, width) vectors: the (size, width) entries, and each vector's code."""
    entries = kmeans(vectors, draw_entries(vectors, size), _KMEANS_ROUNDS, assign=_by_direction)
    return entries, _by_direction(vectors, entries)[0]


def merge_entries(entries: torch.Tensor, size: int) -> torch.Tensor:
    """Merge the most similar of (count, width) entries, by Ward's rule, until `size` are left."""
    from scipy.cluster.hierarchy import cut_tree, ward

    clusters = cut_tree(ward(functional.normalize(entries).cpu().numpy()), n_clusters=size)
    codes = torch.as_tensor(clusters[:, 0], device=entries.device)
    return cluster_means(entries, codes, entries[:size])


def _by_direction(
    vectors: torch.Tensor, entries: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    return nearest_entries(vectors, functional.normalize(entries)), vectors
