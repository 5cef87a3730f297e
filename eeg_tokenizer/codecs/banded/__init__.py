"""A transform codec whose every token has a meaning of its own, for models to learn from."""

from .config import BandedConfig
from .model import BandedCodec

__all__ = ["BandedCodec", "BandedConfig"]
