import pytest
import torch

from eeg_tokenizer import AutoCodec, EEGTokenizerError
from eeg_tokenizer.codecs.dac import DacMCConfig
from eeg_tokenizer.codecs.dac.outliers import (
    find_levels,
    insert_markers,
    read_levels,
    restore_outliers,
    shrink_outliers,
)

SECONDS = torch.arange(512) / 128
FAULTS = {
    "mains": lambda x: x + 500 * torch.sin(2 * torch.pi * 50 * SECONDS),
    "pop": lambda x: x + 500 * torch.exp(-(SECONDS - 1).abs() / 0.3) * (SECONDS > 1),
    "flat": lambda x: 0 * x,
    "gain": lambda x: 10 * x,
}


@pytest.fixture(scope="module")
def codec():
    return AutoCodec.from_pretrained("dac-mc-small-v2")


def group_with(fault, eeg, size=5):
    group = eeg[None, 7 : 7 + size].clone()
    group[0, 1] = FAULTS[fault](group[0, 1])
    return group


def test_clean_silent_and_single_channels_are_no_outliers(eeg):
    for group in (eeg[None, 7:12], torch.zeros(1, 5, 512), 50 * eeg[None, :1]):
        assert not find_levels(group, 16).any()


@pytest.mark.parametrize("fault", FAULTS)
def test_only_the_bad_channel_is_shrunk_and_it_is_restored(eeg, fault):
    group = group_with(fault, eeg)
    levels = find_levels(group, 16)
    assert levels[0].any(dim=1).tolist() == [False, True, False, False, False]
    shrunk = shrink_outliers(group, levels)
    assert shrunk[0].std(dim=1).max() < 3 * eeg[7:12].std()
    torch.testing.assert_close(restore_outliers(shrunk, levels), group, atol=1e-2, rtol=0)


def test_markers_follow_the_first_code_and_push_out_the_last():
    codes = torch.tensor([[[1, 1], [2, 2], [3, 3], [4, 4]]])
    levels = torch.tensor([[[0, 12], [0, 0], [0, 1]]])
    marked = insert_markers(codes, levels, 100)
    assert marked[0].T.tolist() == [[1, 2, 3, 4], [1, 111, 124, 2]]
    assert torch.equal(read_levels(marked, 3, 100), levels)
    assert torch.equal(insert_markers(codes[:, :2], levels, 100), marked[:, :2])


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_channel_raises_no_other_channels_error_by_half(codec, eeg, fault, size):
    signal = torch.cat([eeg[None, 7 : 7 + size], group_with(fault, eeg, size)])
    electrodes = torch.tensor([[n, 0] for n in (30, 10, 50, 20, 40)[:size]]).expand(2, -1, -1)
    decoded = codec.decode(codec.encode(signal, electrodes).codes, electrodes).signal
    clean, spoiled = (decoded - signal).norm(dim=-1)
    assert (spoiled < 1.5 * clean)[torch.arange(size) != 1].all()
    if fault != "mains":  # of which this codec keeps little
        assert spoiled[1] <= 0.7 * signal[1, 1].norm()


def test_training_sees_what_encoding_and_decoding_give(codec, eeg):
    signal = group_with("gain", eeg, 3)
    electrodes = torch.tensor([[[30, 0], [10, 0], [20, 0]]])
    output = codec(signal, electrodes, torch.tensor([4]))
    codes = codec.encode(signal, electrodes, num_codebooks=4).codes
    assert torch.equal(output.codes[:, :4], codes)
    decoded = codec.decode(codes, electrodes).signal
    torch.testing.assert_close(output.signal, decoded, atol=0.05, rtol=0)


def test_a_codec_without_markers_gives_its_first_entries():
    older = AutoCodec.from_pretrained("dac-mc-small-v1")
    codec = AutoCodec.from_config("dac-mc-small-clinical")
    codec.start_from(older)
    torch.testing.assert_close(codec.code_vectors()[:, :964], older.code_vectors()[:, :964])
    assert not codec.code_vectors()[:, 964:].any()


def test_any_codes_decode(codec):
    codes = torch.randint(900, 1024, (2, 10, 32), generator=torch.Generator().manual_seed(0))
    assert codec.decode(codes, torch.ones(2, 3, 2)).signal.isfinite().all()


def test_a_codebook_needs_room_for_the_markers():
    with pytest.raises(EEGTokenizerError, match="more than the 60 codes"):
        DacMCConfig(codebook_size=32, mark_outliers=True)
