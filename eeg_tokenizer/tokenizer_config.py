"""A saved tokenizer's `tokenizer_config.json`: its depth, and a signpost for `AutoTokenizer`."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from .codecs.auto import AutoCodec
from .codecs.base import Codec
from .errors import ArgumentError, CheckpointError
from .files import atomic_folder
from .hub import CONFIG_FILE, TOKENIZER_FILE, read_settings

_LIBRARY = "eeg-tokenizer"
_ADVICE = "This is an EEG tokenizer; load it with eeg_tokenizer.EEGTokenizer.from_pretrained"
# Left alone, AutoTokenizer and AutoProcessor build an empty text tokenizer for the model beside
# ours, and they run no code of ours that could object. These settings send both to a stock
# tokenizer that needs no files, and that quotes `padding_side` as it refuses it.
_SIGNPOST = {
    "library_name": _LIBRARY,
    "processor_class": "AutoTokenizer",
    "tokenizer_class": "ByT5Tokenizer",
    "auto_map": {"AutoTokenizer": ["use_eeg_tokenizer.EEGTokenizer", None]},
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


def save(folder: Path, depth: int | None = None) -> None:
    settings = _SIGNPOST if depth is None else {"num_codebooks": depth, **_SIGNPOST}
    (folder / TOKENIZER_FILE).write_text(json.dumps(settings, indent=2) + "\n")


def point_to_subfolder(folder: Path) -> None:
    """Put the signpost beside a transformers model whose tokenizer is in a subfolder."""
    if (folder / CONFIG_FILE).is_file() and not holds_text_tokenizer(folder):
        with atomic_folder(folder) as scratch:
            save(scratch)


def holds_text_tokenizer(folder: Path) -> bool:
    path = folder / TOKENIZER_FILE
    return path.is_file() and read_settings(path).get("library_name") != _LIBRARY
