"""Describing a checkpoint, in the model card that is saved with it."""

from pathlib import Path
from typing import Protocol

from .codecs.base import Codec
from .hub import CARD_FILE, TRAINING_FILE
from .recordings.signal.preprocessing import Preprocessing
from .tokens.vocabulary import Vocabulary

_LIBRARY_LINE = "library_name: eeg-tokenizer"
_CARD = f"""\
---
{_LIBRARY_LINE}
tags:
- eeg
- tokenizer
---

# An EEG tokenizer

It turns EEG into discrete tokens and back, with the `eeg-tokenizer` library. It is not a medical
device.

```python
from eeg_tokenizer import EEGTokenizer

tok = EEGTokenizer.from_pretrained(name)  # this repository's id, or its folder
raw = tok.decode(tok.encode("recording.edf"))
```

| | |
|---|---|
"""


class Tokenizer(Protocol):
    """An `EEGTokenizer`, for the modules that it imports, which cannot import it in turn."""

    codec: Codec
    preprocessing: Preprocessing

    @property
    def fingerprint(self) -> str: ...

    @property
    def vocabulary(self) -> Vocabulary: ...

    def depth(self, num_codebooks: int | None = None) -> int: ...


def read_documents(folder: Path) -> dict[str, str]:
    """A checkpoint's card and training recipe, by file name."""
    paths = (folder / name for name in (CARD_FILE, TRAINING_FILE))
    return {path.name: path.read_text("utf-8", "replace") for path in paths if path.is_file()}


def documents_to_save(tokenizer: Tokenizer, loaded: dict[str, str], folder: Path) -> dict[str, str]:
    """The documents that were loaded, with a new card if the old one names other weights."""
    documents = dict(loaded)
    if tokenizer.fingerprint not in loaded.get(CARD_FILE, ""):
        documents[CARD_FILE] = model_card(tokenizer)
    present = read_documents(folder).get(CARD_FILE)
    if present and (tokenizer.fingerprint in present or _LIBRARY_LINE not in present):
        del documents[CARD_FILE]  # keep a README that is up to date, or about another model
    return documents


def model_card(tokenizer: Tokenizer) -> str:
    facts = checkpoint_facts(tokenizer) | {"Fingerprint": f"`{tokenizer.fingerprint}`"}
    return _CARD + "".join(f"| {name} | {value} |\n" for name, value in facts.items())


def checkpoint_facts(tokenizer: Tokenizer) -> dict[str, str]:
    config = tokenizer.codec.config
    steps = tokenizer.preprocessing.steps.items()
    vocabulary = Vocabulary(config.num_codebooks, config.codebook_size)
    return {
        "Codec": config.model_type,
        "Sampling rate": f"{config.sampling_rate} Hz",
        "Frames per second": f"{config.frame_rate:g}",
        "Codebooks": f"{config.num_codebooks} of {config.codebook_size} entries, "
        f"{config.depth()} by default",
        "Bit/s per group": f"{config.bitrate(1):g} to {config.bitrate(config.num_codebooks):g}, "
        f"{config.bitrate():g} by default",
        "Most channels in a group": str(config.max_group_size),
        "Preprocessing": ", ".join(f"{name} = {value}" for name, value in steps)
        or "resampling only",
        "Vocabulary": f"{vocabulary.size} ids",
        "Fingerprint": tokenizer.fingerprint,
    }
