"""Writes the files of format 2 that are not there yet: `python -m tests.released.make_format_2`."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from transformers import LlamaConfig

from eeg_tokenizer import AutoCodec, EEGTokenizer
from eeg_tokenizer.modeling import EEGCollator, EEGForSequenceClassification
from tests.released.make_files import SOURCE

FOLDER = Path(__file__).with_name("format_2")
PROTOCOL = {"montage": ["Fp1-F7", "AF7"], "bandpass_hz": [1, 40], "notch_hz": 50}
CORPORA = {
    "windows": ["--window-seconds", "2", "--montage", "Fp1,Fp2,AF7"],
    "trials": ["--event", "spike", "--event-window", "0", "1"],
}


def store_tokens(name, tok, encoding):
    if not (path := FOLDER / "tokens" / f"{name}.safetensors").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        encoding.save(path)
        np.save(path.with_suffix(".npy"), np.float32(tok.decode(path).get_data() * 1e6))


def store_model(folder):
    """A tiny classifier with its tokenizer, and the logits that it gives for the source."""
    torch.manual_seed(0)
    codec = AutoCodec.from_config(
        "banded", codebook_size=32, num_codebooks=4, default_num_codebooks=4
    )
    tok = EEGTokenizer(codec, num_codebooks=3)
    backbone = LlamaConfig(
        hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2
    )
    model = EEGForSequenceClassification.from_tokenizer(tok, backbone, id2label={0: "a", 1: "b"})
    with torch.no_grad():
        for parameter in (p for p in model.parameters() if p.requires_grad):
            parameter.normal_(std=0.3)  # some start at zero, which would hide their loss
        model.eval().save_pretrained(folder)
        tok.save_pretrained(folder)
        (encoding := tok.encode(SOURCE)).save(folder / "input.safetensors")
        np.save(folder / "logits.npy", logits_of(model, tok, encoding))


def logits_of(model, tok, encoding):
    batch = EEGCollator(tok)([encoding])
    with torch.no_grad():
        return model(**batch | {"labels": None}).logits.numpy()


def main():
    tok = EEGTokenizer.from_pretrained("banded-v1")
    store_tokens("protocol", tok, tok.encode(SOURCE, **PROTOCOL))
    store_tokens("window", tok, tok.encode(SOURCE).window(1, 3))
    store_tokens("montage", tok, tok.encode(SOURCE, montage=["Fp1", "Fp2", "AF7"]))
    for name, flags in CORPORA.items():
        if not (corpus := FOLDER / name).exists():
            command = [sys.executable, "-m", "eeg_tokenizer", "corpus", SOURCE.parent, "-o", corpus]
            subprocess.run(
                [*command, "--model", "banded-v1", "--num-proc", "1", *flags], check=True
            )
            shutil.rmtree(corpus / ".work", ignore_errors=True)
    if not (FOLDER / "classifier").exists():
        store_model(FOLDER / "classifier")


if __name__ == "__main__":
    main()
