"""EEG recordings to discrete tokens and back."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import EEGTokenizerError, EEGTokenizerWarning

if TYPE_CHECKING:
    from .codecs.auto import AutoCodec
    from .tokenizer import EEGTokenizer
    from .tokens.encoding import EEGEncoding

__version__ = "0.2.0"
__all__ = ["AutoCodec", "EEGEncoding", "EEGTokenizer", "EEGTokenizerError", "EEGTokenizerWarning"]

# Torch takes seconds to import, which `--help` and readers of token files should not pay.
_LAZY_MODULES = {
    "AutoCodec": ".codecs.auto",
    "EEGEncoding": ".tokens.encoding",
    "EEGTokenizer": ".tokenizer",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
