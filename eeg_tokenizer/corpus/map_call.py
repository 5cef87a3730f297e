"""What the call of `map` that runs a function was given, which `datasets` does not tell it.

The call is looked for on the stack, by the public names of its arguments. Should a release of
`datasets` hide them, no result is wrong: its cache is not used, and `features` must list every
column of the result, or `datasets` raises an error.
"""

import inspect
import uuid
from collections.abc import Mapping
from types import FrameType
from typing import Any

from datasets import Dataset, Features

from .storage.stamps import digest, stamps

_HASHING_MODULES = ("datasets.fingerprint", "datasets.utils")


def requested_features() -> Features | None:
    """The `features` that `map` was given, if any."""
    return _map_arguments().get("features")


def mapped_files_digest() -> str | None:
    """The present state of the files that `map` is about to read, or None outside `datasets`.

    `map` hashes their paths alone, and shows the function no row before it looks in its cache.
    """
    for rows in _map_arguments().values():
        if isinstance(rows, Dataset):
            if "path" not in rows.column_names:
                return None
            paths = rows.with_format("arrow")["path"].to_pylist()
            files = (path for path in paths if path and isinstance(path, str))
            return digest([stamp.digest for stamp in stamps(files, portable=False)])
    modules = [frame.f_globals["__name__"] for frame in _frames_in_datasets()]
    if inspect.currentframe() and all(name.startswith(_HASHING_MODULES) for name in modules):
        return None
    return uuid.uuid4().hex  # the files are unknown, so no cached result may match


def _map_arguments() -> Mapping[str, Any]:
    for frame in _frames_in_datasets():
        if "function" in frame.f_locals and "features" in frame.f_locals:
            return frame.f_locals
        stream: Any = frame.f_locals.get("self")  # which keeps the arguments as attributes
        if hasattr(stream, "function") and hasattr(stream, "features"):
            return {"features": stream.features}
    return {}


def _frames_in_datasets() -> list[FrameType]:
    """The callers that belong to `datasets`, nearest first."""
    frames, frame = [], inspect.currentframe()
    while frame:
        if frame.f_globals.get("__name__", "").startswith("datasets."):
            frames.append(frame)
        frame = frame.f_back
    return frames
