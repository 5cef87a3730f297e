import pytest
import torch

from eeg_tokenizer.codecs.kmeans import kmeans
from eeg_tokenizer.codecs.search import nearest_entries, nearest_signed_entries


def drawn(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)))


# The larger count takes the compiled kernel, and the smaller the matrix product.
@pytest.mark.parametrize("count", [33, 3001])
@pytest.mark.parametrize(("size", "width"), [(1, 1), (7, 3), (512, 12)])
def test_the_search_finds_the_nearest_entry(count, size, width):
    vectors, entries = drawn(count, width), drawn(size, width)
    both = torch.cat([entries, -entries])
    distances = torch.cdist(vectors.double(), both.double())
    assert torch.equal(nearest_entries(vectors, entries), distances[:, :size].argmin(dim=1))
    chosen, negated = nearest_signed_entries(vectors, entries)
    assert torch.equal(chosen + size * negated, distances.argmin(dim=1))


def test_kmeans_moves_to_weighted_means_and_keeps_an_unused_entry():
    vectors, weights = torch.tensor([[0.0], [1], [10], [14]]), torch.tensor([1.0, 1, 3, 1])
    found = kmeans(vectors, torch.tensor([[0.0], [3], [99]]), 3, weights=weights)
    assert found.tolist() == [[0.5], [11], [99]]
