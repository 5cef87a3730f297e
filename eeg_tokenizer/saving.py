"""A tokenizer's folder, whose `tokenizer_config.json` holds its depth and a signpost."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from .codecs.auto import AutoCodec, quiet_transformers, tokenizer_folder
from .codecs.base import Codec
from .errors import ArgumentError, CheckpointError
from .files import atomic_folder
from .hub import CONFIG_FILE, SHARED_SUBFOLDER, TOKENIZER_FILE, read_settings
from .model_card import Tokenizer, documents_to_save

_LIBRARY = "eeg-tokenizer"
_ADVICE = "This is an EEG tokenizer; load it with eeg_tokenizer.EEGTokenizer.from_pretrained"
# Left alone, AutoTokenizer and AutoProcessor build an empty text tokenizer for the model beside
# ours, and they run no code of ours that could object. These settings send both to a stock
# tokenizer that needs no files, and that quotes `padding_side` as it refuses it.
# `auto_map` keeps the model's type from overruling that choice; it names no real file.
_SIGNPOST = {
    "library_name": _LIBRARY,
    "processor_class": "AutoTokenizer",
    "tokenizer_class": "ByT5Tokenizer",
    "auto_map": {
        "AutoTokenizer": ["use_EEGTokenizer_from_the_package_eeg_tokenizer.EEGTokenizer", None]
    },
    "padding_side": _ADVICE,
}


def load_codec(folder: Path, options: dict[str, Any]) -> tuple[Codec, int | None]:
    """The codec, and the greatest depth that `options` ask for or that was saved."""
    if (depth := options.get("num_codebooks")) is not None:
        # A config that accepts the depth gets it, which renumbers the ids. Models rely on that.
        with suppress(ArgumentError, CheckpointError):
            return AutoCodec.from_pretrained(folder, **options), depth
    elif (folder / TOKENIZER_FILE).is_file():
        depth = read_settings(folder / TOKENIZER_FILE).get("num_codebooks")
    others = {name: value for name, value in options.items() if name != "num_codebooks"}
    return AutoCodec.from_pretrained(folder, **others), depth


def save_tokenizer(tokenizer: Tokenizer, documents: dict[str, str], top: Path) -> None:
    """Write a checkpoint into `top`, or into its subfolder if another model lives there."""
    path = top / TOKENIZER_FILE
    holds_text_tokenizer = path.is_file() and read_settings(path).get("library_name") != _LIBRARY
    folder = (
        top / SHARED_SUBFOLDER if holds_text_tokenizer else tokenizer_folder(top, tokenizer.codec)
    )
    with atomic_folder(folder) as scratch, quiet_transformers():
        tokenizer.codec.save_pretrained(scratch)
        tokenizer.preprocessing.save(scratch)
        _write_config(scratch, tokenizer.vocabulary.depth_limit)
        for name, text in documents_to_save(tokenizer, documents, folder).items():
            (scratch / name).write_text(text, "utf-8")
    if folder != top and (top / CONFIG_FILE).is_file() and not holds_text_tokenizer:
        with atomic_folder(top) as scratch:  # where AutoTokenizer looks for that model's
            _write_config(scratch, None)


def _write_config(folder: Path, depth: int | None) -> None:
    settings = _SIGNPOST if depth is None else {"num_codebooks": depth, **_SIGNPOST}
    (folder / TOKENIZER_FILE).write_text(json.dumps(settings, indent=2) + "\n")
