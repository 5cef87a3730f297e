"""Nihon Kohden, Persyst and Nicolet."""

import math
import re
import struct
from datetime import datetime
from pathlib import Path

import mne
import numpy as np

from ...timeline import Annotation, sample_bounds
from ..gaps import lay_out, segments_from_starts
from ..limits import check_channel_count, check_rate
from ..pauses import read_spans
from .mne_files import (
    Settings,
    claims_too_much,
    describe,
    in_microvolts,
    link,
    read_sections,
    relabel,
    scratch_folder,
    unsupported,
)
from .siblings import find_sibling, require_sibling
from .stored import Stored, decode_text

_NIHON_SIBLINGS = {".21E": "channels have default labels", ".LOG": "annotations are unknown"}
_NIHON_BLOCK_LIST = 0x92  # where the file keeps the address of its list of blocks
_PERSYST_CLOCK_DRIFT = 0.5  # seconds
_PERSYST_COMMENT = re.compile(r"(-?\d*\.?\d+), ?(-?\d*\.?\d+),[^,]*,[^,]*,(.*)")


def read_nihon_kohden(path: Path) -> Stored:
    siblings = {suffix: find_sibling(path, suffix) for suffix in _NIHON_SIBLINGS}
    labels = _nihon_labels(siblings[".21E"]) if siblings[".21E"] else {}
    with scratch_folder() as folder:
        if siblings[".LOG"]:
            link(folder / "recording.LOG", siblings[".LOG"])
        # MNE finds a channel's gain by its label, so a label that repeats would get the wrong one.
        numbered = "".join(f"{key[1:]}={key}\n" for key in labels)
        (folder / "recording.21E").write_text(f"[ELECTRODE]\n{numbered}", "ascii")
        raw = mne.io.read_raw_nihon(link(folder / "recording.EEG", path), encoding="latin-1")
        stored = describe(raw, path, *filter(None, siblings.values()), samples=path)
    stored.warnings += [
        f"{path.stem + suffix!r} is missing, so {loss}."
        for suffix, loss in _NIHON_SIBLINGS.items()
        if not siblings[suffix]
    ]
    stored.annotations = [
        Annotation(onset, duration, decode_text(text.encode("latin-1")).replace("\0", ""))
        for onset, duration, text in stored.annotations
    ]
    _split_nihon_blocks(stored, path)
    keys = [re.sub(r"-\d+$", "", name) for name in raw.ch_names]  # MNE numbers repeats
    # MNE takes any label with a Z or an X, FZ among them, for another kind.
    return in_microvolts(relabel(stored, [labels.get(key, key) for key in keys]))


def _nihon_labels(path: Path) -> dict[str, str]:
    """The label of each input that has one, by a key such as "#3"."""
    sections = read_sections(path)
    entries = Settings([*sections.get("electrode", ()), *sections.get("reference", ())])
    return {f"#{int(n)}": label for n, label in entries.items() if re.fullmatch("[0-9]{1,4}", n)}


def _split_nihon_blocks(stored: Stored, path: Path) -> None:
    clocks, lengths, left = [], [], stored.segments[0].num_samples
    with path.open("rb") as file:

        def unpack(layout: str, address: int) -> tuple:
            file.seek(address)
            return struct.unpack(layout, file.read(struct.calcsize(layout)))

        (blocks,) = unpack("<I", _NIHON_BLOCK_LIST)
        for block in range(unpack("<17xB", blocks)[0]):
            digits, tenths = unpack("<20x6s2xI", *unpack("<18xI", blocks + 20 * block))
            clocks.append(_nihon_clock(digits))
            lengths.append(min(int(tenths * stored.sfreq) // 10, left))
            left -= lengths[-1]
    stored.segments = lay_out([clock - clocks[0] for clock in clocks], lengths, stored.sfreq)
    # MNE misplaces the samples of a read across two blocks.
    spans, whole = sample_bounds(stored.segments), stored.reader
    stored.reader = lambda indices, gains: read_spans(whole(indices, gains), spans)


def _nihon_clock(digits: bytes) -> float:
    try:
        start = datetime.strptime(digits.hex(), "%y%m%d%H%M%S")
    except ValueError:
        return math.nan
    return (start - datetime(2000, 1, 1)).total_seconds()


def read_persyst(path: Path) -> Stored:
    sections = read_sections(path)
    info = Settings(sections.get("fileinfo"))
    data = require_sibling(path, "data file", ".dat", stated=info.get("file", ""))
    count, sfreq = int(info.number("waveformcount")), info.number("samplingrate")
    check_channel_count(count)
    check_rate(sfreq)
    for key, value in {"headerlength": "0", "filetype": "interleaved"}.items():
        if info.get(key, value).lower() != value:
            raise unsupported(f"the setting {key}={info[key]!r}")
    lines = ["[FileInfo]", "File=samples.dat", f"SamplingRate={sfreq}", f"WaveformCount={count}"]
    lines += [f"Calibration={info.number('calibration')}", f"DataType={info['datatype']}"]
    lines += ["[Patient]", "BirthDate=01/01/00", "Sex=", "Hand="]
    lines += ["TestDate=2000.01.01", "TestTime=0:0:0"]
    lines += ["[ChannelMap]", *(f"{n}={n + 1}" for n in range(count))]
    frame = count * (4 if info["datatype"] == "7" else 2)
    if data.stat().st_size < frame:
        raise claims_too_much(f"{count} channels")
    with scratch_folder() as folder:
        link(folder / "samples.dat", data)
        (folder / "header.lay").write_text("\n".join(lines), "utf-8")
        stored = describe(mne.io.read_raw_persyst(folder / "header.lay"), path, samples=data)
    held = stored.segments[0].num_samples
    if data.stat().st_size % frame:
        stored.note_cut(held / sfreq)
    for line in sections.get("comments", ()):
        if comment := _PERSYST_COMMENT.fullmatch(line):
            stored.annotations.append(Annotation(float(comment[1]), float(comment[2]), comment[3]))
    pauses = _persyst_pauses(Settings(sections.get("sampletimes")), sfreq)
    stored.segments = segments_from_starts(pauses, held, sfreq)
    mapped = (line.rpartition("=") for line in sections.get("channelmap", ()))
    labels = {number.strip(): label.strip() for label, _, number in mapped}
    return in_microvolts(relabel(stored, [labels.get(str(n + 1), "") for n in range(count)]))


def _persyst_pauses(times: Settings, sfreq: float) -> dict[int, float]:
    samples = sorted(filter(str.isdecimal, times), key=int)
    counts = np.array(samples, float)
    clocks = np.unwrap([times.number(sample) for sample in samples], period=86400)
    delays = clocks - counts / sfreq
    jumps = np.flatnonzero(np.diff(delays) > _PERSYST_CLOCK_DRIFT) + 1
    return {int(counts[n]): float(clocks[n] - delays[0]) for n in jumps}


def read_nicolet(path: Path) -> Stored:
    header = require_sibling(path, "header", ".head")
    settings = Settings(read_sections(header)[""])
    labels = [label.strip() for label in settings["elec_names"].strip("[]").split(",")]
    claimed, sfreq = int(settings.number("num_samples")), settings.number("sample_freq")
    check_channel_count(len(labels))
    check_rate(sfreq)
    if settings.get("sample_bytes", "2") != "2":
        raise unsupported(f"samples of {settings['sample_bytes']!r} bytes")
    held = min(claimed, path.stat().st_size // (2 * len(labels)))
    if held < 1:
        raise claims_too_much(f"{claimed} samples")
    lines = [
        "start_ts=2000-01-01 00:00:00.000",
        f"num_samples={held}",
        f"sample_freq={sfreq}",
        f"conversion_factor={settings.number('conversion_factor')}",
        f"elec_names=[{','.join(map(str, range(len(labels))))}]\n",
    ]
    with scratch_folder() as folder:
        (folder / "recording.head").write_text("\n".join(lines), "utf-8")
        raw = mne.io.read_raw_nicolet(link(folder / "recording.data", path), "eeg")
        stored = describe(raw, path, header, samples=path)
    if held < claimed:
        stored.note_cut(held / sfreq, claimed / sfreq)
    return in_microvolts(relabel(stored, labels))
