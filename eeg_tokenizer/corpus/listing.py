"""Finding the recordings under a folder, without reading their samples."""

import hashlib
import json
import os
import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, NamedTuple

from ..errors import OutputError, RecordingError, warn
from ..files import PathLike, as_path, atomic_file
from ..recordings.events.tuh import is_tuh_label_file
from ..recordings.filenames import main_files, unread_files
from .layouts import are_class_folders, describe, describe_by_class_folder

if TYPE_CHECKING:
    from datasets import Dataset

COLUMNS = ("path", "subject", "session", "split", "label")

_BIDS_MARK = "dataset_description.json"
_BIDS_COPIES = {"derivatives", "sourcedata", "code", "stimuli"}
_UNREAD_FOLDERS = (".zarr", ".medd")  # each is one recording


class RecordingFile(NamedTuple):
    path: str  # absolute
    subject: str | None
    session: str | None
    split: str | None
    label: str | None
    key: str  # the path from the root, with forward slashes
    target: str  # the path with every link resolved


@dataclass
class Listing:
    files: list[RecordingFile] = field(default_factory=list)  # in the order of their keys
    # The reasons, by key: for paths that cannot be entered or opened, and for files that look
    # like recordings and are not listed.
    unreachable: dict[str, str] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    dangling: set[str] = field(default_factory=set)  # the keys of all links that lead nowhere
    excluded: list[RecordingFile] = field(default_factory=list)
    excluded_subjects: set[str] = field(default_factory=set)  # all that the other corpora have

    def is_unknown(self, key: str) -> bool:
        """Whether a recording may still exist, in a place that could not be looked into."""
        places = (key, *map(str, PurePosixPath(key).parents))
        return any(place in self.unreachable or place in self.dangling for place in places)


def list_recordings(
    root: PathLike,
    *,
    exclude_subjects: PathLike | Iterable[PathLike] = (),
    label_from_folder: bool = False,
) -> "Dataset":
    """List the recordings under a folder, with what their paths say about them.

    A warning counts the files that look like recordings and are not listed.

    Args:
        root: The folder to search, at any depth.
        exclude_subjects: The folders of other corpora, whose subjects are left out.
        label_from_folder: Take each folder in `root`, or in its split folders, for a class,
            whatever its name. A path that names no subject then gets the next folder's name, or
            else the file's.

    Returns:
        A row for each recording, with `path`, `subject`, `session`, `split` and `label`. What a
        path does not tell is None.
    """
    files = find_recordings(root, exclude_subjects, label_from_folder=label_from_folder)
    return _as_dataset({name: [getattr(file, name) for file in files] for name in COLUMNS})


def find_recordings(
    root: PathLike,
    exclude_subjects: PathLike | Iterable[PathLike] = (),
    *,
    label_from_folder: bool = False,
) -> list[RecordingFile]:
    """`list_recordings` as a plain list."""
    listing = scan(root, exclude_subjects, label_from_folder=label_from_folder)
    for left_out in filter(None, (listing.unreachable, listing.unread)):
        key, reason = min(left_out.items())
        warn(f"{len(left_out)} path(s) are left out, such as {key!r}. {reason}")
    return listing.files


def scan(
    root: PathLike,
    exclude_subjects: PathLike | Iterable[PathLike] = (),
    *,
    label_from_folder: bool = False,
) -> Listing:
    """The recordings under `root`, and all that is left out."""
    listing = _walk(root, label_from_folder)
    if isinstance(exclude_subjects, str | os.PathLike):
        exclude_subjects = [exclude_subjects]
    for other in exclude_subjects:
        _exclude(listing, other)
    if not listing.files:
        raise RecordingError(f"Every subject of {root} is excluded; exclude a smaller corpus.")
    return listing


def _exclude(listing: Listing, root: PathLike) -> None:
    other = _walk(root)
    if other.unreachable:
        key, reason = min(other.unreachable.items())
        raise RecordingError(f"Cannot tell all subjects of {root}, because of {key!r}. {reason}")
    subjects = {file.subject for file in other.files if file.subject}
    listing.excluded_subjects |= subjects
    # A linked file may go by another name in the other corpus.
    targets = {file.target for file in other.files}
    everything = listing.files + listing.excluded
    subjects |= {file.subject for file in everything if file.subject and file.target in targets}
    shared = {file for file in everything if file.subject in subjects or file.target in targets}
    nameless = {file.target for file in other.files if not file.subject}
    nameless -= {file.target for file in shared}
    if not shared:
        warn(
            f"No subject of {root} is in this corpus, so nothing is left out for it; check that "
            "both name their subjects alike (TUH's releases do not)."
        )
    elif nameless:
        warn(
            f"The paths of {len(nameless):,} recording(s) of {root} name no subject, so those "
            "people may still be in this corpus; find and remove them another way."
        )
    listing.excluded += [file for file in listing.files if file in shared]
    listing.files = [file for file in listing.files if file not in shared]


class _Place(NamedTuple):
    """A folder to visit."""

    folders: tuple[str, ...]  # from the root
    classes: tuple[str, ...]  # those of `folders` that are classes
    path: str
    target: str


def _walk(root: PathLike, label_from_folder: bool = False) -> Listing:
    top = Path(os.path.abspath(as_path(root)))  # noqa: PTH100 (links keep their names)
    if not os.path.isdir(top):  # noqa: PTH112 (Path.is_dir can raise)
        raise RecordingError(f"{root} is not a folder; give the one that holds the recordings.")
    listing = Listing()
    found: dict[str, tuple[bool, RecordingFile]] = {}  # by target: whether linked, and the file
    visited: set[str] = set()
    # Linked folders wait at the far end, so that a recording is known by its own path if it can be.
    places = deque([(False, _Place((), (), str(top), os.path.realpath(top)))])
    while places:
        linked, place = places.popleft()
        if place.target in visited:
            continue
        visited.add(place.target)
        folders, files = _read_folder(place, listing)
        are_classes = are_class_folders(entry.name for entry in folders)
        for entry in folders:
            classes = (*place.classes, entry.name) if are_classes else place.classes
            below = _Place((*place.folders, entry.name), classes, entry.path, _target(place, entry))
            add = places.append if entry.is_symlink() else places.appendleft
            add((linked or entry.is_symlink(), below))
        for entry in files:
            stem = entry.name.rpartition(".")[0]
            if label_from_folder:
                origin = describe_by_class_folder(top.parts, place.folders, stem)
            else:
                origin = describe(top.parts, place.folders, stem, place.classes)
            file = RecordingFile(entry.path, *origin, _key(place, entry), _target(place, entry))
            candidate = (linked or entry.is_symlink(), file)
            found[file.target] = min(found.get(file.target, candidate), candidate)
    listing.files = sorted((file for _, file in found.values()), key=lambda file: file.key)
    if not listing.files:
        left_out = sorted((listing.unreachable | listing.unread).items())
        faults = [f" {key!r}: {why}" for key, why in left_out[:1]]
        raise RecordingError(
            f"Found no recordings under {root}; give a folder with EDF, BDF, FIF or other EEG "
            f"files.{''.join(faults)}"
        )
    return listing


def _read_folder(
    place: _Place, listing: Listing
) -> tuple[list[os.DirEntry[str]], list[os.DirEntry[str]]]:
    """A folder's subfolders and recordings. Those that cannot be used are noted in `listing`."""
    try:
        # Going through "." fails for a folder whose names can be read, but not its files.
        os.stat(place.path + os.sep + ".")  # noqa: PTH116 (a Path drops the dot)
        with os.scandir(place.path) as found:
            entries = {entry.name: entry for entry in found if not entry.name.startswith(".")}
    except OSError as error:
        reason = f"The folder cannot be read ({error.strerror}); check its permissions."
        listing.unreachable["/".join(place.folders) or "."] = reason
        return [], []
    recordings = set(main_files(Path(place.path), entries))
    others = []  # the names of files that are no recordings
    folders, files = [], []
    for name, entry in sorted(entries.items()):
        if name in _BIDS_COPIES and _BIDS_MARK in entries:
            continue
        key = _key(place, entry)
        try:
            is_folder = entry.is_dir()
            if entry.is_symlink():
                entry.stat()
        except OSError:
            listing.dangling.add(key)
            if name in recordings or not re.search(r"\.[A-Za-z]\w*$", name):  # or was a folder
                listing.unreachable[key] = "It is a link that leads nowhere; mend or remove it."
            continue
        if name not in recordings and (not is_folder or name.lower().endswith(_UNREAD_FOLDERS)):
            others.append(name)
        elif entry.path != entry.path.encode(errors="replace").decode():
            listing.unreachable[key] = "Its path is not valid UTF-8; rename it."
        elif is_folder and name not in recordings:
            folders.append(entry)
        elif not (is_folder or entry.is_file()):
            listing.unreachable[key] = "It is a pipe or a device; give an ordinary file."
        elif not is_tuh_label_file(entry.path):
            files.append(entry)
    for name, reason in unread_files(Path(place.path), others, recordings).items():
        listing.unread[_key(place, entries[name])] = reason
    return folders, files


def _key(place: _Place, entry: os.DirEntry[str]) -> str:
    return "/".join((*place.folders, entry.name))


def _target(place: _Place, entry: os.DirEntry[str]) -> str:
    if entry.is_symlink():
        return os.path.realpath(entry.path)
    return place.target.rstrip(os.sep) + os.sep + entry.name


def _as_dataset(columns: dict[str, list[str | None]]) -> "Dataset":
    """A data set on disk: `map` on one in memory caches nothing, and keeps all rows in memory."""
    import datasets
    import pyarrow as pa

    table = pa.table(columns, pa.schema([(name, pa.string()) for name in columns]))
    digest = hashlib.sha256(json.dumps(columns).encode()).hexdigest()[:16]
    path = Path(datasets.config.HF_DATASETS_CACHE, "eeg_tokenizer", digest, "recordings.arrow")
    try:
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file can raise)
            with (
                atomic_file(path) as scratch,
                scratch.open("wb") as file,
                pa.ipc.new_stream(file, table.schema) as writer,
            ):
                writer.write_table(table)
    except OutputError as error:
        warn(f"{error} What you map stays in memory until HF_DATASETS_CACHE can be written to.")
        return datasets.Dataset(table)
    return datasets.Dataset.from_file(str(path))
