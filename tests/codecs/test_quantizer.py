import numpy as np
import pytest
import torch

from eeg_tokenizer.codecs.quantizer import ResidualQuantizer, _search_beam_on_device


@pytest.fixture
def quantizer():
    torch.manual_seed(0)
    return ResidualQuantizer(3, 8, 2).eval()


def test_each_code_is_the_nearest_entry_to_what_is_left(quantizer):
    latents = torch.randn(2, 5, 2)
    codes = quantizer.encode(latents, 3)
    left, errors = latents.numpy().copy(), []
    for book, entries in enumerate(quantizer.entries.numpy()):
        nearest = np.linalg.norm(left[:, :, None] - entries, axis=-1).argmin(-1)
        np.testing.assert_array_equal(codes[:, book], nearest)
        left -= entries[nearest]
        errors.append((left**2).mean((1, 2)))
    np.testing.assert_allclose(latents - quantizer.decode(codes), left, atol=1e-6)
    np.testing.assert_allclose(quantizer(latents).errors.T, errors, rtol=1e-5)


def test_commitment_pulls_back_a_shift_that_a_later_codebook_hides():
    quantizer = ResidualQuantizer(2, 2, 1).eval()
    quantizer.entries.copy_(torch.tensor([[-5.0, 5], [0, 1]])[..., None])
    shift = torch.ones(1, requires_grad=True)
    latents = torch.tensor([[[-5.0], [5.0]]]) + shift
    quantized, _, errors = quantizer(latents)
    errors.mean().backward()
    assert torch.equal(quantized, latents) and shift.grad == 1


def test_a_beam_that_holds_every_path_finds_the_best_sum(quantizer):
    latents = torch.randn(2, 50, 2)
    first, second, third = quantizer.entries
    sums = (first[:, None, None] + second[:, None] + third).flatten(0, 2)
    errors = {}
    for quantizer.beam_size in (1, 4, 100):
        codes = quantizer.encode(latents, 3)
        errors[quantizer.beam_size] = (latents - quantizer.decode(codes)).norm(dim=-1)
        assert torch.equal(quantizer.encode(latents, 2), codes[:, :2])
    best = (latents[:, :, None] - sums).norm(dim=-1).amin(dim=-1)
    torch.testing.assert_close(errors[100], best, atol=1e-4, rtol=0)
    assert errors[100].mean() < errors[4].mean() < errors[1].mean()


def test_the_search_for_gpus_finds_the_same_codes_and_copies_nothing(quantizer):
    latents, quantizer.beam_size = torch.randn(1, 200, 2), 3
    codes = _search_beam_on_device(latents[0], quantizer.entries, 3)
    assert torch.equal(codes.T, quantizer.encode(latents, 3)[0])
    # A tensor on the meta device has no values, so any copy to the processor would fail.
    assert _search_beam_on_device(latents[0].to("meta"), quantizer.entries.to("meta"), 3).is_meta


def test_each_item_is_decoded_at_its_depth_and_the_gradient_passes_straight(quantizer):
    latents = torch.randn(2, 5, 2, requires_grad=True)
    quantized, codes, _ = quantizer(latents, torch.tensor([1, 3]))
    torch.testing.assert_close(quantized[:1], quantizer.decode(codes[:1, :1]))
    torch.testing.assert_close(quantized[1:], quantizer.decode(codes[1:]))
    quantized.sum().backward()
    assert (latents.grad == 1).all()


def test_entries_start_at_the_means_and_move_a_hundredth_of_the_way():
    quantizer = ResidualQuantizer(1, 2, 1).train()
    latents = torch.tensor([-6.0, -5, -4, 4, 5, 6]).reshape(1, -1, 1)
    quantizer(latents)
    assert sorted(quantizer.entries.flatten().tolist()) == pytest.approx([-5, 5])
    quantizer(latents + 1)
    assert sorted(quantizer.entries.flatten().tolist()) == pytest.approx([-4.99, 5.01])
    quantizer.eval()(latents + 100)
    assert quantizer.entries.max() == pytest.approx(5.01)


def test_unused_entries_are_replaced_by_inputs(quantizer):
    quantizer.train()(torch.randn(1, 64, 2))
    quantizer.entries[0, :4] = 1000
    for _ in range(300):
        quantizer(torch.randn(1, 64, 2))
    assert len(quantizer.encode(torch.randn(1, 2000, 2), 1).unique()) == 8
