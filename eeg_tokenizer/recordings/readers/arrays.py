"""Arrays, in memory or in a .npy file."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import ArgumentError
from ...timeline import Segment
from ..limits import check_channel_count
from .stored import Channel, Read, Stored

_FEW_CHANNELS = 64  # up to here, more rows than columns is only a very short recording


def read_array(source: Any, sfreq: float | None, names: list[str] | None) -> Stored:
    array = _as_array(source)
    return _describe(lambda: array, sfreq, names)


def read_npy(path: Path, sfreq: float | None, names: list[str] | None) -> Stored:
    # Mapped anew for each read, so that the pages of earlier ones leave memory.
    stored = _describe(lambda: np.load(path, mmap_mode="r", allow_pickle=False), sfreq, names)
    stored.files = [path]
    return stored


def looks_transposed(channels: int, samples: int) -> bool:
    return channels > max(samples, _FEW_CHANNELS)


def to_numpy(source: Any) -> np.ndarray:
    """Like `np.asarray`, also for a tensor of any device or precision. Masked samples are NaN."""
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        source = source.float() if "bfloat16" in str(source.dtype) else source
    if np.ma.isMaskedArray(source):
        source = np.ma.filled(source.astype(float), np.nan)
    return np.asarray(source)


def _as_array(source: Any) -> np.ndarray:
    try:
        array = to_numpy(source)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ArgumentError(
            "the source is not a rectangular array; give every channel the same length."
        ) from error
    if array.ndim == 0 or array.dtype.kind in "OSU":
        raise ArgumentError(
            f"the source is of type {type(source).__name__}; give one path, an MNE Raw or Epochs, "
            "or a (channels, samples) array of numbers."
        )
    return array


def _describe(
    load: Callable[[], np.ndarray], sfreq: float | None, names: list[str] | None
) -> Stored:
    array = load()
    if array.dtype.kind not in "fiu":
        raise ArgumentError(f"the array holds {array.dtype}; give real numbers.")
    if array.ndim not in (1, 2) or not array.size:
        raise ArgumentError(
            f"the array has shape {array.shape}; give (channels, samples), at least one of each."
        )
    rows, columns = np.atleast_2d(array).shape
    named = None if names is None else len(names)
    if named != rows and (named == columns or looks_transposed(rows, columns)):
        raise ArgumentError(
            f"the array has shape {array.shape}, which looks transposed; give (channels, samples), "
            f"as x.T does, or {rows} ch_names if it is right."
        )
    check_channel_count(rows)
    if sfreq is None:
        raise ArgumentError("an array states no sampling rate; pass sfreq= (--sfreq), in Hz.")

    def reader(indices: list[int], gains: np.ndarray) -> Read:
        picked = slice(None) if len(indices) == rows else indices

        def read(start: int, stop: int) -> np.ndarray:
            values = np.asarray(np.atleast_2d(load())[picked, start:stop])
            with np.errstate(over="ignore", invalid="ignore"):
                return np.multiply(values, gains[:, None], dtype=float, order="C")

        return read

    return Stored(
        channels=[Channel(f"ch{row + 1}", "V") for row in range(rows)],
        sfreq=sfreq,
        segments=[Segment(0.0, columns)],
        reader=reader,
    )
