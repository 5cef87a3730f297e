"""From one recording to its rows, the same way for `map`, local workers and clusters."""

import inspect
import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...errors import ArgumentError, RecordingError
from ...recordings.channels.grouping import group_channels
from ...recordings.sources import open_recording
from ...simulation import TEN_TWENTY, simulate_eeg
from ...tokenizer import EEGTokenizer
from ...tokens.encoding import EEGEncoding
from ...tokens.rows import FORMAT_VERSION
from ..events import read_events
from .portable import PortableTokenizer
from .windows import to_table, window_frames

# Rows hold no corrections, and many files share one bar.
_OPTIONS = [
    name
    for name in inspect.signature(EEGTokenizer.encode).parameters
    if name not in ("self", "source", "max_error_uv", "progress")
]


class WindowEncoder:
    """A tokenizer with the options of `encode` and a window length."""

    def __init__(
        self,
        tokenizer: EEGTokenizer,
        window_seconds: float,
        options: Mapping[str, Any],
        device: str | None = None,
    ) -> None:
        options = {name: value for name, value in options.items() if value is not None}
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise ArgumentError(
                f"Rows cannot be made with {unknown[0]}; the options are {', '.join(_OPTIONS)}."
            )
        config = tokenizer.codec.config
        _try_options(options, config.max_group_size)
        self.tokenizer = PortableTokenizer(tokenizer, device)
        self.options = options | {"num_codebooks": config.depth(options.get("num_codebooks"))}
        self.frames = window_frames(config, window_seconds)
        settings = {
            "format_version": FORMAT_VERSION,
            "fingerprint": tokenizer.fingerprint,
            "codebook_size": config.codebook_size,
            "window_seconds": self.frames / config.frame_rate,
            **self.options,
        }
        # All that decides the rows, as JSON gives it back.
        self.settings: dict[str, Any] = json.loads(json.dumps(settings, default=_as_json))

    def encode(
        self, source: Any, origin: Mapping[str, Any], rank: int | None = None, **options: Any
    ) -> tuple[pa.Table, EEGEncoding]:
        """The rows of a Path or an array, which repeat `origin`'s columns, and the encoding."""
        events = read_events(source) if isinstance(source, Path) else []
        tokenizer = self.tokenizer.get(rank)
        encoding = tokenizer.encode(source, progress=False, **self.options | options)
        return to_table(encoding, self.frames, origin, events), encoding


def _try_options(options: Mapping[str, Any], max_group_size: int) -> None:
    """Refuse now what no recording could satisfy, which would otherwise skip them one by one."""
    signal = simulate_eeg(1, 256)
    plain: dict[str, Any] = {"sfreq": 256, "ch_names": TEN_TWENTY, "unit": "uV"}
    with warnings.catch_warnings(action="ignore"):
        for name in ("sfreq", "unit", "picks", "reference"):
            if name in options:
                with suppress(RecordingError):
                    open_recording(signal, **plain | {name: options[name]})
        recording = open_recording(signal, **plain)
    with suppress(RecordingError):
        group_channels(recording, options.get("groups"), max_group_size, options.get("seed"))


def _as_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)
