"""Telling which files of a folder are recordings, and which only belong to one."""

import os
import re
import string
from collections.abc import Iterable
from pathlib import Path, PurePath

from ..electrodes import electrode_id
from .readers.unreadable import unreadable_format

FOLDER_SUFFIXES = (".mff", ".ds", ".mefd")  # folders that are one recording each
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
EDF_START = re.compile(rb"(0[ \0]{7}|\xffBIOSEMI)[^\n]{248}")
# The study, the subject, the night, and two letters of which the last differs in the hypnogram.
SLEEP_EDF_NAME = re.compile(r"(?P<subject>(SC4|ST7)\d\d)(?P<night>\d)[A-Z]\w(?=-PSG$)")

_MAIN_SUFFIXES = (
    *(".edf", ".bdf", ".gdf", ".vhdr", ".ahdr", ".set", ".fif", ".fif.gz", ".lay", ".cnt"),
    *(".raw", ".npy", ".cdt", ".nedf", ".nxe", ".ns3", ".sqd", ".con", *FOLDER_SUFFIXES),
    *(".nwb", ".xdf", ".xdfz", ".xdf.gz"),
)
_OTHER_FIF = re.compile(
    r"[-_](ave|cov|eve|fwd|ica|inv|proj|src|trans|bem|sol|annot|dig|montage|fiducials)\.fif(\.gz)?$"
    r"|_split-(?!0*1_)\d+_\w+\.fif$"
)
_SIDECAR_TABLE = re.compile(
    r"(^|_)(channels|electrodes|events|scans|sessions|participants|beh|physio|stim)\.tsv(\.gz)?$"
)
_ARCHIVE = re.compile(r"\.(zip|7z|rar|tar|tgz|(tar|[ebg]df|csv|txt|mat|set)\.(gz|bz2|xz|zst))$")
# Suffixes that may be a recording's, but that too many other files share to try them all.
_DOUBTFUL = (".mat", ".dat", ".data", ".bin", ".easy", ".asc")
_MAY_BE_EDF = re.compile(r"^[^.]*$|\.[eb]df\W|\.\d+$")  # as night, night.edf.bak and night.001
_PEEK_BYTES = 16384


def main_files(folder: Path, names: Iterable[str]) -> list[str]:
    """Of all the names in `folder`, those to open: one for each recording, sorted.

    Names decide, but for a table that belongs to no other recording: it counts if it holds numbers.
    """
    visible = {name: PurePath(name.lower()) for name in names if not name.startswith(".")}
    present = {path.name for path in visible.values()}
    has_brainvision = any(name.endswith((".vhdr", ".ahdr")) for name in present)

    def is_main(path: PurePath) -> bool:
        def beside(*suffixes: str) -> bool:
            return any(path.stem + suffix in present for suffix in suffixes)

        if path.suffix == ".eeg":  # Nihon Kohden's, or BrainVision's samples
            return beside(".21e", ".pnt") or not has_brainvision
        if path.suffix == ".data":
            return beside(".head")
        if path.suffix == ".dat":
            return beside(".dap")
        if path.suffix == ".rec":  # EDF's older suffix, and TUH's labels beside an EDF
            return not beside(".edf")
        if path.suffix == ".hea":  # PhysioNet also describes EDF files in WFDB headers
            return not (beside(".edf", ".rec") or path.stem.endswith((".edf", ".rec")))
        if (later := re.fullmatch(r"(.*)-\d+\.fif", path.name)) and f"{later[1]}.fif" in present:
            return False
        return path.name.endswith(_MAIN_SUFFIXES) and not _OTHER_FIF.search(path.name)

    main = {name for name, path in visible.items() if is_main(path)}
    main -= _named_parts(folder, main)
    stems = {visible[name].stem for name in main}
    tables = [
        name
        for name, path in visible.items()
        if path.suffix in (*TABLE_SUFFIXES, ".parquet")
        and (path.stem not in stems or path.suffix == ".parquet")
        and not _SIDECAR_TABLE.search(path.name)
        and _holds_samples(folder / name)
    ]
    return sorted([*main, *tables])


def unread_files(folder: Path, others: list[str], main: set[str]) -> dict[str, str]:
    """Those of the `others` that look like recordings and belong to no `main` file, with why."""
    if not others:
        return {}
    stems = {PurePath(name.lower()).stem for name in main}
    reasons = {}
    for name in set(others) - _named_parts(folder, main):
        path = PurePath(name.lower())
        if known := unreadable_format(path.suffix):
            reasons[name] = f"It is {known}."
        elif path.stem in stems and path.suffix != ".mat":
            if path.suffix in TABLE_SUFFIXES and _names_electrodes(_start(folder / name) or b""):
                reasons[name] = "It is a table with the stem of another recording; rename it."
        elif _ARCHIVE.search(path.name):
            reasons[name] = "It is an archive; unpack it if it holds recordings."
        elif path.suffix in (".fdt", ".vmrk", ".21e"):
            reasons[name] = "It is part of a recording whose main file is not beside it."
        elif path.suffix in _DOUBTFUL:
            kind = "MATLAB" if path.suffix == ".mat" else path.suffix
            reasons[name] = (
                f"A {kind} file by itself is not taken for a recording; if it is one, give its "
                "path to `encode` or to the map function."
            )
        elif _MAY_BE_EDF.search(path.name) and EDF_START.match(_start(folder / name) or b""):
            reasons[name] = "It is an EDF or BDF file by its content; give it that suffix."
    return reasons


def hypnogram_names(stem: str) -> list[str]:
    """What the hypnogram of the recording with this stem may be called."""
    nights = [stem.removesuffix("-PSG")]
    if SLEEP_EDF_NAME.match(stem):  # the last letter names the scorer
        nights = [stem[:7] + scorer for scorer in string.ascii_uppercase + string.digits]
    return [night + end for end in ("-Hypnogram.edf", "_sleepscoring.edf") for night in nights]


def wfdb_files(header: Path) -> list[Path]:
    """The signal files that a WFDB header names, or the headers and signals of its segments."""
    lines = (_start(header, -1) or b"").decode("ascii", "ignore").splitlines()
    record, *parts = [line.split()[0] for line in lines if re.match(r"\s*[^#\s]", line)] or [""]
    suffixes = (".hea", ".dat", ".mat") if "/" in record else ("",)
    named = (header.parent / (part + end) for part in dict.fromkeys(parts) for end in suffixes)
    return list(filter(os.path.isfile, named))


def _named_parts(folder: Path, main: set[str]) -> set[str]:
    """The hypnograms and WFDB files that belong to the `main` files under other stems."""
    headers = (folder / name for name in main if name.endswith(".hea"))
    parts = {file.name for header in headers for file in wfdb_files(header)}
    return parts.union(*(hypnogram_names(name.rpartition(".")[0]) for name in main))


def _holds_samples(path: Path) -> bool:
    if (start := _start(path)) is None:
        return True  # so that opening it reports the reason
    if path.suffix.lower() == ".parquet":
        return _is_numeric_parquet(path)
    rows = start[len(start) // 2 :]
    digits, letters = (len(re.findall(kind, rows)) for kind in (rb"[0-9]", rb"[A-DF-Za-df-z]"))
    return digits > 3 * letters or _names_electrodes(start)


def _names_electrodes(start: bytes) -> bool:
    """Whether a table's first line does, which shows samples even beside columns of long words."""
    header = start.replace(b"\0", b"").partition(b"\n")[0].decode("ascii", "ignore")
    return sum(bool(electrode_id(cell.strip())) for cell in re.split(r'[,;\t"]', header)) > 1


def _is_numeric_parquet(path: Path) -> bool:
    """Whether at least half of its columns are numbers, which rules out tables of tokens."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        kinds = pq.read_schema(path).types
    except (OSError, pa.ArrowException):
        return path.is_file()
    return 2 * sum(pa.types.is_floating(k) or pa.types.is_integer(k) for k in kinds) >= len(kinds)


def _start(path: Path, size: int = _PEEK_BYTES) -> bytes | None:
    """The first bytes of an ordinary file, or None if it cannot be read."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return None
