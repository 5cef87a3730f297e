"""Writes the stored files that are not there yet: `python -m tests.released.make_files`.

All come from simulated EEG. A file that has been released is never written again.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import mne
import numpy as np
import torch

from eeg_tokenizer import AutoCodec, EEGTokenizer
from eeg_tokenizer.hub import bundled_checkpoints
from eeg_tokenizer.recordings.preprocessing import Preprocessing
from tests.helpers import write_edf

FOLDER = Path(__file__).with_name("format_1")
SOURCE = FOLDER / "recordings" / "subject1.edf"
CONFIGS = Path(__file__).parents[2] / "hub_configs"
TINY_CODECS = {
    "braincodec-64x": {"base_width": 2, "max_width": 4, "latent_width": 4, "codebook_size": 16},
    "c2sp": {"window_seconds": 0.5, "width": 4},
    "dac-sc": {"encoder_hidden_size": 1, "decoder_hidden_size": 16, "codebook_size": 16},
}


def damaged_raw():
    """The source with a gap and missing samples."""
    raw = mne.io.read_raw(SOURCE, preload=True, verbose="error")
    raw[1, 300:350] = np.nan
    pieces = [raw.copy().crop(0, 3.5), raw.copy().crop(4)]
    return mne.concatenate_raws(pieces, verbose="error")


def store(name, tok, source=SOURCE, **options):
    if not (path := FOLDER / "tokens" / f"{name}.safetensors").exists():
        tok.encode(source, **options).save(path)
        decoded = tok.decode(path).get_data() * 1e6
        np.save(path.with_suffix(".npy"), decoded.astype(np.float32))


def main():
    warnings.simplefilter("ignore")
    if not SOURCE.exists():
        write_edf(SOURCE, seconds=6, channels=3, annotations=[(1.0, 0.5, "spike")])
    for name in bundled_checkpoints():
        tok = EEGTokenizer.from_pretrained(name)
        store(name, tok, num_codebooks=tok.codec.config.num_codebooks)
    tok = EEGTokenizer.from_pretrained("lapped-v1")
    store("lapped-v1.damaged", tok, damaged_raw())
    store("lapped-v1.within-5", tok, max_error_uv=5)
    store("lapped-v1.exact", tok, max_error_uv=0)
    for name, settings in TINY_CODECS.items():
        if not (folder := FOLDER / "checkpoints" / name).exists():
            torch.manual_seed(0)
            codec = AutoCodec.from_config(CONFIGS / name, **settings)
            steps = Preprocessing(highpass_hz=0.3, clip_uv=500, cube_root=name == "c2sp")
            EEGTokenizer(codec, steps).save_pretrained(folder)
        store(name, EEGTokenizer.from_pretrained(folder))
    if not (corpus := FOLDER / "corpus").exists():
        command = [sys.executable, "-m", "eeg_tokenizer", "corpus", SOURCE.parent, "-o", corpus]
        subprocess.run([*command, "--num-codebooks", "144", "--num-proc", "1"], check=True)


if __name__ == "__main__":
    main()
