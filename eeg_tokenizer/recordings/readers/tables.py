"""Text tables with a row for each sample, OpenBCI's and Muse's among them."""

import re
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from ...errors import ArgumentError, RecordingError
from ..channels.labels import parse_label
from ..gaps import segments_from_starts
from ..limits import check_rate
from ..signal.units import voltage_unit
from .arrays import looks_transposed
from .stored import Channel, Read, Stored
from .table_cells import clock, is_number, is_text, number, quick_numbers
from .table_layout import Layout, find_layout, is_comment, split, text_encoding, too_wide
from .table_time import guess_time_unit, rate_and_gaps, time_unit

_CELLS_PER_BLOCK = 2**17
_BYTES_IN_MEMORY = 2**24  # of parsed numbers; more go to a scratch file
_ROWS_TO_OVERRULE_A_NAME = 50
_TIME = re.compile(
    r"(.*[ _.])?(t|times?|time[ _]?stamps?|date[ _]?time|zeit|temps|tiempo)([:_ ].*)?"
)
_INDEX = re.compile(r"#|n|nr\.?|no\.?|id|idx|row|unnamed: 0|(sample[ _]?)?(index|number)|samples?")
_EVENT_SPANS = ({"start_time", "stop_time"}, {"onset", "duration"})  # TUH's and BIDS'
_UNIT_IN_LABEL = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\]|[_/ ](\w+))")
_STATED_RATE = re.compile(
    r"(?i)(?:sampl\w*[ _]?(?:rate|freq\w*)|\b(?:sfreq|srate|fs))"
    r"\W*(?:Hz\W*)?(\d+(?:[.,]\d+)?) ?(k?)"
)
_MUSE = {parse_label(name).electrodes for name in ("TP9", "AF7", "AF8", "TP10")}


@dataclass
class _Column:
    index: int
    label: str
    unit: str
    decimal: str
    is_clock: bool = False


class _Numbers:
    """The parsed samples, kept because text cannot be read from its middle."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    def append(self, rows: np.ndarray) -> None:
        self.file.write(rows.tobytes())

    def reader(self, indices: list[int], gains: np.ndarray) -> Read:
        def read(start: int, stop: int) -> np.ndarray:
            self.file.seek(start * self.width * 8)
            rows = np.frombuffer(self.file.read((stop - start) * self.width * 8))
            with np.errstate(over="ignore"):
                return rows.reshape(-1, self.width).T[indices] * gains[:, None]

        return read


def read_table(path: Path, sfreq: float | None, names: list[str] | None) -> Stored:
    with path.open("rb") as binary:
        encoding = text_encoding(binary.read(4096))
    warnings: list[str] = []
    with path.open(encoding=encoding, errors="replace") as file:
        layout = find_layout(file)
        signals, time = _columns(layout)
        file.seek(0)
        numbers, stamps, length = _Numbers(len(signals)), bytearray(), 0
        for block in _blocks(file, layout, [*signals, time] if time else signals, warnings):
            numbers.append(block[:, : len(signals)])
            stamps += block[:, len(signals) :].tobytes()
            length += len(block)
    if looks_transposed(len(signals), length) and len(names or ()) != len(signals):
        raise too_wide(str(len(signals)))
    rate, gaps = _timing(layout, time, np.frombuffer(stamps), sfreq, warnings)
    check_rate(rate)
    return Stored(
        channels=_channels(layout, signals),
        sfreq=rate,
        segments=segments_from_starts(gaps, length, rate),
        reader=numbers.reader,
        files=[path],
        warnings=warnings,
    )


def _columns(layout: Layout) -> tuple[list[_Column], _Column | None]:
    """The columns of signals, and the one of time. Text and row numbers are passed over."""
    if any(span <= {name.lower() for name in layout.header or ()} for span in _EVENT_SPANS):
        raise RecordingError("its table lists events, not samples; give their recording.")
    signals, times, rising = [], [], []
    for index, cells in enumerate(zip(*layout.rows, strict=True)):
        column = _Column(index, *_label_and_unit(layout, index), layout.decimals[index])
        name, texts = column.label.lower(), sum(map(is_text, cells[:50]))
        if sum(clock(cell) is not None for cell in cells[:50]) > len(cells[:50]) / 2:
            column.is_clock = True
            times.append(column)
        elif texts > sum(map(is_number, cells[:50])) or not (name or any(cells)):
            continue
        elif _TIME.fullmatch(name) or time_unit(name):
            column.unit = name if time_unit(name) else column.unit
            times.append(column)
        elif _INDEX.fullmatch(name):
            continue
        elif _may_count(column, len(cells)) and (steps := _even_steps(cells, column.decimal)):
            if steps != 1 or time_unit(column.unit):
                rising.append(column)
        else:
            signals.append(column)
    if not signals:
        raise RecordingError("its table has no column of samples; give a recording.")
    return signals, min(times + rising, key=lambda column: column.is_clock, default=None)


def _may_count(column: _Column, rows: int) -> bool:
    """Whether an even rise would show it to be time or a counter, whatever its name's language."""
    if not column.label:
        return True
    label = parse_label(column.label)
    is_channel = label.electrodes or label.other or re.search(r"\d", column.label)
    return rows >= _ROWS_TO_OVERRULE_A_NAME and not (is_channel or voltage_unit(column.unit))


def _label_and_unit(layout: Layout, index: int) -> tuple[str, str]:
    label = layout.header[index] if layout.header else ""
    if found := _UNIT_IN_LABEL.fullmatch(label):
        unit = found[2] or found[3] or found[4] or ""
        if voltage_unit(unit) or time_unit(unit):
            return found[1], unit
    return label, layout.units[index].strip("()[]") if layout.units else ""


def _even_steps(cells: tuple[str, ...], decimal: str) -> float | None:
    """The usual step of a column that rises as only time or a counter does."""
    values = np.array([number(cell, decimal) for cell in cells], float)
    with np.errstate(all="ignore"):
        steps = np.diff(values[np.isfinite(values)])
        if len(steps) < 4 or not 0 < (step := float(np.median(steps))) < np.inf:
            return None
        is_epoch = np.nanmin(values) > 1e9 and np.nanmax(values) < 1.001 * np.nanmin(values)
        return step if is_epoch or (np.abs(steps / step - 1) < 0.35).mean() > 0.95 else None


def _channels(layout: Layout, signals: list[_Column]) -> list[Channel]:
    channels = [Channel(column.label, column.unit) for column in signals]
    if not any(channel.label for channel in channels):
        for row, channel in enumerate(channels):
            channel.label = f"ch{row + 1}"
    if "OpenBCI" in layout.preamble:
        stated = re.search(r"Number of channels = (\d+)", layout.preamble)
        # Where no count is stated: the boards' sizes, followed by the accelerometer's three axes.
        fitting = [size for size in (4, 8, 16) if size + 3 <= len(channels)]
        count = int(stated[1]) if stated else max(fitting, default=len(channels))
        for row, channel in enumerate(channels):
            if row < count and not layout.header:
                channel.label = f"EXG Channel {row}"
            is_eeg = (
                channel.label.upper().startswith(("EXG", "EEG"))
                or parse_label(channel.label).electrodes
            )
            channel.unit, channel.kind = ("uV", "eeg") if is_eeg else ("", "auxiliary")
    elif {parse_label(channel.label).electrodes for channel in channels} - {None} == _MUSE:
        for channel in channels:
            channel.unit = channel.unit or "uV"
    return channels


def _blocks(
    file: TextIO, layout: Layout, columns: list[_Column], warnings: list[str]
) -> Iterator[np.ndarray]:
    """The table's numbers, as (rows, columns) arrays."""
    rows = _rows(file, layout, max(column.index for column in columns) + 1, warnings)
    while block := list(islice(rows, max(1, _CELLS_PER_BLOCK // len(layout.rows[0])))):
        lines = [line for line, _ in block]
        cells = list(zip(*(row for _, row in block), strict=True))
        yield np.stack([_values(cells[c.index], c, lines) for c in columns], axis=1)


def _rows(
    file: TextIO, layout: Layout, needed: int, warnings: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = len(layout.rows[0])
    starts_with_values = sum(is_text(row[0]) for row in layout.rows) <= len(layout.rows) / 2
    for count, line in enumerate(islice(file, layout.first_line, None), layout.first_line + 1):
        row = split(line, layout.separator)
        if not line[0].isdigit() and line[0] != "-":
            if _is_aside(line, row, layout):
                continue
            if starts_with_values and is_text(row[0]):  # as a row of totals does
                raise _not_a_number(count, 0, row[0])
        if len(row) < needed and not line.endswith("\n"):
            warnings.append(f"the file is cut short in line {count}; read the rows above it.")
            return
        if any(map(str.strip, row[width:])) or (len(row) < needed and layout.separator == " "):
            raise RecordingError(
                f"line {count} has {len(row)} cells, and others have {width}; if commas both "
                "separate cells and mark decimals, save it with another separator."
            )
        yield count, row if len(row) == width else [*row, *[""] * width][:width]


def _is_aside(line: str, row: list[str], layout: Layout) -> bool:
    """Whether it is a blank row, a comment, a note or the header again."""
    cells = [cell for cell in map(str.strip, row) if cell]
    if is_comment(line) or cells == [name for name in layout.header if name]:
        return True
    return all(map(is_text, cells)) and (len(layout.rows[0]) > 1 or not cells)


def _values(cells: tuple[str, ...], column: _Column, lines: list[int]) -> np.ndarray:
    if column.is_clock:
        return np.array([clock(cell) for cell in cells], float)
    if (quick := quick_numbers(cells, column.decimal)) is not None:
        return quick
    values = [number(cell, column.decimal) for cell in cells]
    if None in values and not parse_label(column.label).other:  # a marker may well be a word
        row = values.index(None)
        raise _not_a_number(lines[row], column.index, cells[row])
    return np.array(values, float)


def _not_a_number(line: int, index: int, cell: str) -> RecordingError:
    return RecordingError(
        f"line {line} has {cell.strip()[:40]!r} in column {index + 1}, which is not a number like "
        "the others there; correct the cell or remove the row."
    )


def _timing(
    layout: Layout,
    time: _Column | None,
    stamps: np.ndarray,
    sfreq: float | None,
    warnings: list[str],
) -> tuple[float, dict[int, float]]:
    """The rate: as given, as stated above the table, or by its time column. And the gaps."""
    found = _STATED_RATE.search(layout.preamble)
    stated = float(found[1].replace(",", ".")) * (1000 if found[2] else 1) if found else None
    measured, guess = None, None
    gaps: dict[int, float] = {}
    with np.errstate(all="ignore"):
        if time and time.is_clock:
            present = np.isfinite(stamps)
            period = 86400 if np.nanmax(stamps, initial=0) >= 3600 else 3600
            stamps[present] = np.unwrap(stamps[present], period=period)
            measured, gaps = rate_and_gaps(stamps)
        elif time:
            guess = None if time_unit(time.unit) else guess_time_unit(stamps)
            if seconds := time_unit(guess or time.unit):
                measured, gaps = rate_and_gaps(stamps, seconds)
    rate = sfreq or stated or measured
    if not rate:
        clue = "its time column gives no sampling rate" if time else "it states no sampling rate"
        raise ArgumentError(f"{clue}; pass sfreq= (--sfreq), in Hz.")
    for other in filter(None, (stated, measured)):
        if abs(other / rate - 1) > 0.05:
            warnings.append(f"the table suggests {other:g} Hz, but it is read at {rate:g} Hz.")
            return rate, {}
    # A date since 1970 shows its unit by its size.
    if guess not in (None, "s") and not (sfreq or stated or np.nanmin(stamps) > 1e11):
        warnings.append(
            f"its time column states no unit; assumed {guess}, which gives {rate:g} Hz. Pass "
            "sfreq= to set the rate."
        )
    return rate, gaps
