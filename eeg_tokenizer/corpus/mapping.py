"""The function that `EEGTokenizer.map_function` gives to `datasets`."""

import hashlib
import inspect
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import multiprocess
import pandas as pd
import pyarrow as pa
from datasets import Dataset, Features
from datasets.formatting.formatting import LazyDict

from ..errors import ArgumentError, RecordingError, warn
from ..files import as_path
from ..tokenizer import EEGTokenizer
from .listing import COLUMNS
from .rows.encoder import WindowEncoder
from .rows.windows import SCHEMA
from .storage.stamps import digest, stamps

_ARRAY_COLUMNS = ("signal", "array", "eeg", "data")
_ROW_OPTIONS = ("sfreq", "ch_names", "unit")


class MapFunction:
    """Turns a batch of recordings into a row for each window.

    A recording is a `path` or a (channels, samples) `signal`, with the `sfreq`, `ch_names` and
    `unit` that it does not state itself. One that cannot be read is skipped with a warning, unless
    `on_error` is "raise". `options` are those of `encode`.
    """

    def __init__(
        self,
        tokenizer: EEGTokenizer,
        window_seconds: float,
        *,
        on_error: str = "skip",
        **options: Any,
    ) -> None:
        if on_error not in ("skip", "raise"):
            raise ArgumentError(f"on_error is {on_error!r}; give 'skip' or 'raise'.")
        self._encoder = WindowEncoder(tokenizer, window_seconds, options)
        self._on_error = on_error
        if self._encoder.tokenizer.device != "cpu":
            # A process that has started CUDA cannot be forked, and `map` has no setting for this.
            multiprocess.set_start_method("spawn", force=True)

    @property
    def features(self) -> Features:
        """The columns of the result, to give to `map`."""
        return Features.from_arrow_schema(SCHEMA)

    @property
    def window_seconds(self) -> float:
        """The length of a window: the one asked for, rounded down to what the codec can cut."""
        return self._encoder.settings["window_seconds"]

    def __call__(self, batch: Any, rank: int | None = None) -> Any:
        columns = batch.to_pydict() if isinstance(batch, pa.Table) else batch
        tables = [self._rows(recording, rank) for recording in _recordings(columns)]
        table = pa.concat_tables(tables or [SCHEMA.empty_table()])
        # `Dataset.map` writes a table as it is, but would rebuild lists with 32-bit offsets.
        if isinstance(batch, pa.Table | pd.DataFrame | LazyDict):
            return table
        # Streaming takes only a dict. The series makes lists of codes one row at a time.
        codes = pd.Series(pd.arrays.ArrowExtensionArray(table["codes"]))
        return {
            name: codes if name == "codes" else table[name].to_pylist() for name in SCHEMA.names
        }

    def __getstate__(self) -> dict[str, Any]:
        # `datasets` names a cached result after the pickled function, so that must change with
        # whatever else changes the rows.
        return vars(self) | {"_made_from": digest(_code_digest(), _mapped_files_digest())}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._encoder.settings.items())
        return f"MapFunction({settings})"

    def _rows(self, recording: dict[str, Any], rank: int | None) -> pa.Table:
        arrays = [recording[name] for name in _ARRAY_COLUMNS if _holds_array(recording.get(name))]
        facts = {name: _as_python(recording.get(name)) for name in (*COLUMNS, *_ROW_OPTIONS)}
        if not arrays and not facts["path"]:
            raise ArgumentError("A row has neither a path nor a signal; filter such rows out.")
        source = _as_signal(arrays[0]) if arrays else as_path(facts["path"])
        options = {name: facts[name] for name in _ROW_OPTIONS if facts[name] is not None}
        # A file may need an option that the others do not; an array that lacks one is a mistake.
        faults = (RecordingError,) if arrays else (RecordingError, ArgumentError)
        try:
            return self._encoder.encode(source, facts, rank, **options)[0]
        except faults as error:
            if self._on_error == "raise":
                raise
            reason = str(error) if arrays else str(error).removeprefix(f"{source}: ")
            warn(f"Skipped {facts['path'] or 'an array'}: {reason}")
            return SCHEMA.empty_table()


def _recordings(batch: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A batch's rows, with only the columns that are used."""
    names = [name for name in (*COLUMNS, *_ARRAY_COLUMNS, *_ROW_OPTIONS) if name in batch]
    if not {"path", *_ARRAY_COLUMNS} & set(names):
        raise ArgumentError(
            f"The rows have the columns {list(batch)}; give them a 'path', or a 'signal' with "
            "its 'sfreq'."
        )
    columns = [batch[name] for name in names]
    if not all(map(_holds_array, columns)):
        raise ArgumentError("This function takes batches; call `map` with batched=True.")
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _holds_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _as_signal(value: Any) -> Any:
    """pandas gives a signal as an array of arrays."""
    return list(value) if getattr(value, "dtype", None) == "object" else value


def _as_python(value: Any) -> Any:
    """A cell of any format. Those of NumPy, pandas and torch give NaN for None."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return None if isinstance(value, float) and math.isnan(value) else value


@cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _mapped_files_digest() -> str | None:
    """The present state of the files that a `Dataset.map` further up the stack is about to read.

    `map` hashes their paths alone, and shows the function no row before it looks in its cache.
    """
    frame, code = inspect.currentframe(), inspect.unwrap(Dataset.map).__code__
    while frame and frame.f_code is not code:
        frame = frame.f_back
    if frame is None or "path" not in (rows := frame.f_locals["self"]).column_names:
        return None
    paths = rows.with_format("arrow")["path"].to_pylist()
    files = (path for path in paths if path and isinstance(path, str))
    return digest(list(stamps(files, portable=False)))
