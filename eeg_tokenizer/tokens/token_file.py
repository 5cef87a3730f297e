"""The token file: safetensors with bit-packed codes. docs/file-formats.md describes it."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from ..electrodes import NUM_ELECTRODES
from ..errors import OutputError, TokenError, first_line
from ..files import PathLike, as_path, atomic_file, is_occupied
from ..timeline import Annotation, MissingSpan, Segment
from .context import Context

FORMAT = "eeg-tokenizer"
FORMAT_VERSION = 2

_HIGHEST_RATE = 1e7
_DAMAGE_ERRORS = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
# The fields of an encoding that the description holds, each with what restores it from JSON.
_DESCRIBED: dict[str, Callable[[Any], Any]] = {
    "ch_names": lambda names: [str(name) for name in names],
    "groups": lambda groups: [[int(channel) for channel in group] for group in groups],
    "sfreq": float,
    "frame_rate": float,
    "codebook_size": int,
    "segments": lambda spans: [Segment(float(onset), int(count)) for onset, count in spans],
    "annotations": lambda notes: [Annotation(float(a), float(b), str(c)) for a, b, c in notes],
    "left_out": lambda channels: [(str(label), str(reason)) for label, reason in channels],
    "clipped": lambda counts: {name: int(count) for name, count in counts.items()},
    "max_error_uv": lambda bound: None if bound is None else float(bound),
}


def write_token_file(fields: Mapping[str, Any], path: PathLike) -> None:
    """Write the fields of an `EEGEncoding`, in the oldest format that holds them."""
    check_replaceable(path)
    tensors = {
        "packed_codes": _pack(np.asarray(fields["codes"]), fields["codebook_size"]),
        "electrodes": np.ascontiguousarray(fields["electrodes"], np.int16),
    }
    if not np.isnan(fields["positions"]).all():
        tensors["positions"] = np.ascontiguousarray(fields["positions"], np.float64)
    if fields["missing"]:
        tensors["missing"] = np.array(fields["missing"], np.int64)
    if fields["corrections"] is not None:
        tensors["corrections"] = np.frombuffer(fields["corrections"], np.uint8)
    since_version_2 = {name: fields[name] for name in ("interpolated", "protocol") if fields[name]}
    if fields["context"]:
        before, after, first_frame = fields["context"]
        tensors["packed_context"] = _pack(np.dstack([before, after]), fields["codebook_size"])
        counts = {"before": before.shape[-1], "after": after.shape[-1]}
        since_version_2["context"] = counts | {"first_frame": first_frame}
    description = {name: fields[name] for name in _DESCRIBED}
    description |= {"shape": np.shape(fields["codes"]), **since_version_2}
    metadata = {
        "format": FORMAT,
        "format_version": "2" if since_version_2 else "1",
        "fingerprint": fields["fingerprint"],
        "description": json.dumps(description, separators=(",", ":"), default=np.generic.item),
    }
    metadata["checksum"] = _checksum(metadata["description"], tensors)
    with atomic_file(path) as scratch:
        scratch.write_bytes(save(tensors, metadata))


def read_token_file(path: PathLike) -> dict[str, Any]:
    """The fields of an `EEGEncoding`."""
    path = as_path(path)
    try:
        if not path.is_file():
            found = "is a folder" if path.is_dir() else "does not exist"
            raise TokenError(f"{path} {found}; give a token file written by `encode`.")
        path.open("rb").close()  # safetensors would not say why a file cannot be opened
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            _check_format(path, metadata)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if metadata["checksum"] != _checksum(metadata["description"], tensors):
            raise ValueError("its checksum does not match")
        fields = _read_fields(json.loads(metadata["description"]), tensors)
        _check_fields(fields)
        return fields | {"fingerprint": metadata["fingerprint"]}
    except OSError as error:
        reason = error.strerror or first_line(error)
        raise TokenError(f"Cannot read {path}: {reason}; check the path.") from error
    except (SafetensorError, *_DAMAGE_ERRORS) as error:
        unopened = isinstance(error, SafetensorError)
        found = "cut short or is no token file" if unopened else "a damaged token file"
        raise TokenError(
            f"{path} is {found} ({first_line(error)}); copy it or encode the recording again."
        ) from error


def stored_format(path: Path) -> str | None:
    """The format that a safetensors file declares, "" for none, or None for any other file."""
    if not is_occupied(path):  # opening a pipe would wait for ever
        return None
    try:
        with safe_open(path, "numpy") as file:
            return (file.metadata() or {}).get("format", "")
    except (SafetensorError, OSError):
        return None


def check_replaceable(path: PathLike) -> None:
    """Raise unless `path` is free or holds a token file, even a broken one."""
    if is_occupied(path := as_path(path)):
        found = stored_format(path)
        if found != FORMAT and (found is not None or path.suffix != ".safetensors"):
            raise OutputError(
                f"{path} exists and is no token file, so it is not overwritten; "
                "choose another name."
            )


def _check_format(path: Path, metadata: Mapping[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise TokenError(f"{path} holds tensors but no tokens; give a file written by `encode`.")
    version = int(metadata["format_version"])
    if version > FORMAT_VERSION:
        raise TokenError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade eeg-tokenizer."
        )


def _read_fields(description: dict[str, Any], tensors: Mapping[str, np.ndarray]) -> dict[str, Any]:
    fields = {name: restore(description[name]) for name, restore in _DESCRIBED.items()}
    shape, size = description["shape"], fields["codebook_size"]
    if placed := description.get("context"):
        count = placed["before"] + placed["after"]
        frames = _unpack(tensors["packed_context"], [*shape[:2], count], size)
        before, after = np.split(frames, [placed["before"]], axis=-1)
        fields["context"] = Context(before, after, int(placed["first_frame"]))
    return fields | {
        "codes": _unpack(tensors["packed_codes"], shape, size),
        "electrodes": tensors["electrodes"].astype(np.int64),
        "positions": tensors.get("positions", np.full((len(fields["ch_names"]), 3), np.nan)),
        "missing": [MissingSpan(*span) for span in tensors.get("missing", np.empty(0)).tolist()],
        "corrections": tensors["corrections"].tobytes() if "corrections" in tensors else None,
        "interpolated": [str(name) for name in description.get("interpolated", ())],
        "protocol": dict(description.get("protocol", {})),
    }


def _check_fields(fields: Mapping[str, Any]) -> None:
    names, segments, electrodes = fields["ch_names"], fields["segments"], fields["electrodes"]
    if not all(0 < fields[rate] <= _HIGHEST_RATE for rate in ("sfreq", "frame_rate")):
        raise ValueError("it has {sfreq} samples and {frame_rate} frames a second".format(**fields))
    if not segments or not all(math.isfinite(onset) and 0 < n < 2**48 for onset, n in segments):
        raise ValueError("a segment is empty or endless")
    if not 0 <= electrodes.min() <= electrodes.max() < NUM_ELECTRODES:
        raise ValueError("an electrode is outside the vocabulary")
    if len(set(names)) < len(names) or any(m.channel >= len(names) for m in fields["missing"]):
        raise ValueError("its channels do not add up")


def _checksum(description: str, tensors: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        digest.update(tensor.data)
    return digest.hexdigest()[:16]


def _place_values(codebook_size: int) -> np.ndarray:
    """The value of each bit of a code, lowest first."""
    if not 0 < codebook_size < 2**31:
        raise ValueError(f"its codebooks have {codebook_size} entries")
    return 1 << np.arange(max(1, (codebook_size - 1).bit_length()), dtype=np.int32)


def _pack(codes: np.ndarray, codebook_size: int) -> np.ndarray:
    """(groups, codebooks, frames) codes to (groups, bytes)."""
    places = _place_values(codebook_size)
    return np.stack(
        [np.packbits(group.reshape(-1, 1) & places != 0, bitorder="little") for group in codes]
    )


def _unpack(packed: np.ndarray, shape: list[int], codebook_size: int) -> np.ndarray:
    places = _place_values(codebook_size)
    groups, codebooks, frames = shape
    count = codebooks * frames * len(places)
    if packed.shape != (groups, (count + 7) // 8):
        raise ValueError(f"its codes do not fill the shape {shape}")
    codes = np.empty(shape, np.int32)
    for group, row in zip(codes, packed, strict=True):
        bits = np.unpackbits(row, count=count, bitorder="little")
        group[:] = bits.reshape(codebooks, frames, len(places)) @ places
    return codes
