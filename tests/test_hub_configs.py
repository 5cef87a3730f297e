from pathlib import Path

import pytest
import torch

from eeg_tokenizer import AutoCodec
from eeg_tokenizer.recordings.signal.preprocessing import Preprocessing
from eeg_tokenizer.training.recipe import Recipe

ROOT = Path(__file__).parents[1] / "hub_configs"


@pytest.mark.parametrize("folder", sorted(ROOT.glob("*/")), ids=lambda folder: folder.name)
def test_every_config_builds_and_has_a_recipe(folder):
    with torch.device("meta" if folder.name.startswith("dac") else "cpu"):  # 77 M weights
        codec = AutoCodec.from_config(folder)
    if codec.device.type == "cpu":
        signal = 20 * torch.randn(1, 1, codec.config.hop_length)
        assert codec.decode(codec.encode(signal).codes).signal.shape == signal.shape
    assert codec.state_dict()
    assert (folder / "training_config.json").is_file()
    assert Recipe.load(folder, {}).batch_size and Preprocessing.load(folder)


@pytest.mark.parametrize("ratio", [2, 4, 8, 16, 32, 64, 128, 256])
def test_braincodec_configs_have_their_ratio_and_losses(ratio):
    base, gan = ROOT / f"braincodec-{ratio}x", ROOT / f"braincodec-{ratio}x-gan"
    assert (base / "config.json").read_text() == (gan / "config.json").read_text()
    with torch.device("meta"):
        assert AutoCodec.from_config(base).config.bitrate() == 512 * 32 / ratio
    assert Recipe.load(base, {}).losses == {"time": 1, "commitment": 1}
    assert Recipe.load(gan, {}).balance and Recipe.load(gan, {}).losses["adversarial"] == 3
