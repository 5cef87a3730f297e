import runpy
from pathlib import Path

import pytest
import torch

from eeg_tokenizer import AutoCodec, EEGTokenizerError
from eeg_tokenizer.hub import find_checkpoint, ready_configs
from eeg_tokenizer.recordings.signal.preprocessing import Preprocessing
from eeg_tokenizer.training.recipe import Recipe

ROOT = Path(__file__).parents[1] / "hub_configs"
RATIOS = [2, 4, 8, 16, 32, 64, 128, 256]
# The codec's type, its bit/s at full depth, the high-pass, the optimizer and the steps.
EXPECTED = {
    **{
        f"braincodec-{ratio}x{suffix}": ("braincodec", 512 * 32 / ratio, None, "adam", 96000)
        for ratio in RATIOS
        for suffix in ("", "-gan")
    },
    "braincodec-64x-cpu": ("braincodec", 256, 0.2, "muon", 3500),
    "braincodec-64x-small": ("braincodec", 256, 0.2, "muon", 20000),
    "c2sp": ("c2sp", 256, 0.5, "adam", 5000),
    "dac-sc": ("dac_sc", 90, 0.1, "adam", 100000),
    "dac-mc": ("dac_mc", 90, 0.1, "adam", 100000),
    "dac-mc-small": ("dac_mc", 800, 0.1, "adam", 1500),
    "dac-mc-small-clinical": ("dac_mc", 800, 0.1, "muon", 8000),
}


@pytest.mark.parametrize("name", ready_configs())
def test_every_config_builds_and_has_its_recipe(name):
    with torch.device("meta" if name.startswith("dac") else "cpu"):  # 77 M weights
        codec = AutoCodec.from_config(name)
    config, recipe = codec.config, Recipe.load(ROOT / name, {})
    if codec.device.type == "cpu":
        signal = 20 * torch.randn(1, 1, config.hop_length)
        assert codec.decode(codec.encode(signal).codes).signal.shape == signal.shape
    highpass_hz = Preprocessing.load(ROOT / name).highpass_hz
    if name in EXPECTED:
        found = (config.model_type, config.bitrate(), highpass_hz, recipe.optimizer, recipe.steps)
        assert found == EXPECTED[name]
    else:  # the transform codecs, whose own tests compare them with their checkpoints
        assert config.model_type == name.partition("-")[0]


def test_the_papers_braincodec_folders_are_what_their_script_writes(tmp_path):
    runpy.run_path(str(ROOT / "write_braincodec.py"))["write_folders"](tmp_path)
    written = list(tmp_path.glob("*/*"))
    assert len(written) == 16 * 3
    for path in written:
        assert path.read_text() == (ROOT / path.relative_to(tmp_path)).read_text()
    base, gan = (Recipe.load(ROOT / f"braincodec-64x{suffix}", {}) for suffix in ("", "-gan"))
    assert (base.losses, base.balance) == ({"time": 1, "commitment": 1}, False)
    assert (gan.losses["adversarial"], gan.balance) == (3, True)


def test_a_config_is_found_from_any_folder_unless_that_has_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("c2sp", "hub_configs/c2sp", "hub_configs/c2sp/", Path("hub_configs/c2sp")):
        assert find_checkpoint(name) == ROOT / "c2sp"
    with pytest.raises(EEGTokenizerError, match=r"Unknown config .*c2sp, dac-mc"):
        find_checkpoint("hub_configs/c3sp")
    own = Path("hub_configs/c2sp")
    own.mkdir(parents=True)
    (own / "config.json").write_text("{}")
    assert find_checkpoint("hub_configs/c2sp") == own
