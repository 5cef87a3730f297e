"""Writing files so that they appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import ArgumentError, OutputError, first_line

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A path as a shell would take it, with `~` for the home folder."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        found = " ".join(repr(path).split())
        raise ArgumentError(f"{found:.80} is not a path; give a string or a Path.")
    # Unlike pathlib's, this leaves a name such as ~draft.edf alone.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def is_occupied(path: Path) -> bool:
    """Whether writing `path` would destroy something."""
    try:
        return path.is_file() and path.stat().st_size > 0
    except OSError:
        return False  # writing fails too, and says why


def write_text(path: PathLike, text: str) -> None:
    with atomic_file(path) as scratch:
        scratch.write_text(text, "utf-8", "backslashreplace")


@contextmanager
def atomic_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path of the same name, which replaces `path` if the block succeeds."""
    path = as_path(path)
    with atomic_folder(path.parent) as scratch:
        if path.exists() and not path.is_file():  # replacing /dev/null would break the machine
            found = "a folder" if path.is_dir() else "a device or a pipe"
            raise OutputError(f"{path} is {found}; give a file name.")
        yield scratch / path.name


@contextmanager
def atomic_folder(folder: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` if the block succeeds."""
    folder = as_path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = folder / f".partial-{uuid.uuid4().hex[:12]}"
        scratch.mkdir()
        try:
            yield scratch
            written = sorted(scratch.iterdir())
            for path in written:
                # safetensors writes for the owner alone. The new folder's mode shows the umask.
                with suppress(OSError):  # not every disk has modes
                    path.chmod(scratch.stat().st_mode & 0o666)
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
            for path in written:
                path.replace(folder / path.name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        reason = error.strerror or first_line(error)
        raise OutputError(
            f"Cannot write to {folder}: {reason}; check the path, its permissions and free space."
        ) from error


def refuse_overwriting(output: PathLike, inputs: Iterable[PathLike]) -> None:
    """Raise if `output` is one of `inputs`, under any name or link."""
    output = as_path(output)
    for source in map(as_path, inputs):
        if is_occupied(source) and is_occupied(output) and output.samefile(source):
            raise OutputError(
                f"{output} is an input and would be overwritten; choose another name."
            )
