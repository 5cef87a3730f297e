"""The report as plain values, and as its two files."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import OutputError
from ..files import PathLike, atomic_folder
from .page import render_page

FORMAT = "eeg-tokenizer report"
FORMAT_VERSION = 1


def as_report(**parts: Any) -> dict[str, Any]:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    return to_json_values(header | parts)


def to_json_values(value: Any) -> Any:
    """Values that strict JSON holds: six digits, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json_values(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_json_values(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def report_paths(output: PathLike) -> tuple[Path, Path]:
    """Where the JSON and the page go: into a folder, or side by side under the name of either."""
    output = Path(output)
    if output.suffix not in (".json", ".html") or output.is_dir():
        output /= "report.json"
    return output.with_suffix(".json"), output.with_suffix(".html")


def check_output(output: PathLike) -> None:
    """Raise now, rather than after the work, if the report cannot or should not go there."""
    paths = report_paths(output)
    with atomic_folder(paths[0].parent):
        for path in filter(Path.exists, paths):
            if not path.is_file() or not _is_report(path):
                raise OutputError(f"{path} exists and is not a report; choose another output.")


def write_report(report: Mapping[str, Any], output: PathLike) -> None:
    data, page = report_paths(output)
    with atomic_folder(data.parent) as scratch:
        (scratch / data.name).write_text(json.dumps(report, indent=1) + "\n", "ascii")
        (scratch / page.name).write_text(render_page(report), "utf-8", "backslashreplace")


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(500)
    return not head or FORMAT.encode() in head
