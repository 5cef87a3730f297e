import os
import re

import pytest
import torch
from transformers import DacConfig, DacModel

from eeg_tokenizer import EEGTokenizer, EEGTokenizerError
from eeg_tokenizer.codecs.dac import DacSC
from eeg_tokenizer.conversion import convert
from eeg_tokenizer.recordings.signal.preprocessing import Preprocessing

TINY = {"encoder_hidden_size": 2, "decoder_hidden_size": 16, "n_codebooks": 3, "codebook_size": 32}


def random_dac(**settings):
    """With weights large enough that the codes depend on the input."""
    torch.manual_seed(0)
    dac = DacModel(DacConfig(**settings)).eval()
    for name, parameter in dac.named_parameters():
        if name.endswith("weight"):
            parameter.data.normal_(std=0.7 * parameter[0].numel() ** -0.5)
        elif name.endswith("alpha"):
            parameter.data.uniform_(0.5, 1.5)
        else:
            parameter.data.normal_(std=0.001)
    return dac


def as_descript_saves_it(dac):
    """Numbered layers, and each convolution as a length and an unnormalized direction."""
    stages, state = len(dac.encoder.block), {}
    for name, tensor in dac.state_dict().items():
        side = name.partition(".")[0]
        root, first_unit = ("encoder.block", 0) if side == "encoder" else ("decoder.model", 2)
        parts = re.fullmatch(r"\w+\.(?:block\.(\d)\.)?(?:res_unit(\d)\.)?(\w+)\.(\w+)", name)
        if side != "quantizer":
            stage, unit, layer, leaf = parts.groups()
            if unit:
                inner = {"snake1": 0, "conv1": 1, "snake2": 2, "conv2": 3}[layer]
                place = f"{int(stage) + 1}.block.{int(unit) - 1 + first_unit}.block.{inner}"
            elif stage:
                inner = {"snake1": 3 if side == "encoder" else 0, "conv1": 4, "conv_t1": 1}[layer]
                place = f"{int(stage) + 1}.block.{inner}"
            else:
                place = {"conv1": 0, "snake1": stages + 1, "conv2": stages + 2}[layer]
            name = f"{root}.{place}.{leaf}"
        if name.endswith("weight") and tensor.ndim == 3:
            state[f"{name}_g"] = torch.norm_except_dim(tensor, 2, 0)
            state[f"{name}_v"] = tensor * (1 + torch.rand(len(tensor), 1, 1))
        else:
            state[name] = tensor
    return {"state_dict": state, "metadata": {"kwargs": {"sample_rate": 44100}}}


@torch.no_grad()
def assert_same_codec(codec, dac, frames):
    signal = 60 * torch.randn(2, 1, frames * codec.config.hop_length)
    codes = dac.encode(signal / 200).audio_codes
    assert len(codes[:, 0].unique()) > 3
    assert torch.equal(codec.encode(signal).codes, codes)
    theirs = 200 * dac.decode(audio_codes=codes).audio_values
    ours = codec.decode(codes).signal
    assert ours.shape == signal.shape
    torch.testing.assert_close(ours[:, 0, : theirs.shape[1]], theirs, atol=0.01, rtol=0)


@pytest.mark.parametrize("strides", [[2, 4, 8, 8], [2, 5]])
def test_a_transformers_folder_gives_dac_models_codes(cli, tmp_path, strides):
    dac = random_dac(**TINY, downsampling_ratios=strides)
    dac.save_pretrained(tmp_path / "dac")
    assert cli("convert", tmp_path / "dac", "-o", tmp_path / "out")[0] == 0
    tok = EEGTokenizer.from_pretrained(tmp_path / "out")
    assert tok.codec.config.sampling_rate == 512
    assert tok.preprocessing == Preprocessing(highpass_hz=0.1, clip_uv=200)
    assert_same_codec(tok.codec, dac, frames=12)


def test_an_original_file_is_folded_and_renamed(tmp_path):
    dac = random_dac(**TINY)
    torch.save(as_descript_saves_it(dac), tmp_path / "weights.pth")
    assert_same_codec(convert(tmp_path / "weights.pth", tmp_path / "out").codec, dac, frames=12)


def test_torchs_newer_weight_norm_is_folded():
    dac = random_dac(**TINY, downsampling_ratios=[2, 2])
    dac.apply_weight_norm()
    assert_same_codec(DacSC.from_foreign(dac.state_dict(), None), dac, frames=50)


@pytest.mark.parametrize(
    ("name", "tensor"),
    [
        ("decoder.model.2.block.1.bias", None),
        ("encoder.block.0.weight_v", None),
        ("encoder.block.0.weight_g", torch.ones(3, 1, 1)),
        ("quantizer.quantizers.0.codebook.weight", None),
        ("quantizer.quantizers.1.codebook.weight", torch.ones(3)),
        ("decoder.model.9.alpha", torch.ones(1)),
    ],
)
def test_missing_misshapen_and_extra_tensors_are_refused(name, tensor):
    state = as_descript_saves_it(random_dac(**TINY, downsampling_ratios=[2, 2]))["state_dict"]
    state = {key: value for key, value in (state | {name: tensor}).items() if value is not None}
    with pytest.raises(EEGTokenizerError, match=r"(coder|quantizer)\."):
        DacSC.from_foreign(state, None)


@pytest.mark.skipif(not os.environ.get("EEG_TOKENIZER_FULL_SIZE"), reason="needs 2 GB and a minute")
def test_the_full_size_model_converts_from_both_formats(tmp_path):
    dac = random_dac()
    dac.save_pretrained(tmp_path / "dac")
    torch.save(as_descript_saves_it(dac), tmp_path / "weights.pth")
    for source in ("dac", "weights.pth"):
        convert(tmp_path / source, tmp_path / "out")
        assert_same_codec(EEGTokenizer.from_pretrained(tmp_path / "out").codec, dac, frames=6)
