"""A source as its reader finds it, before any channel is chosen or scaled."""

import codecs
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...timeline import Annotation, Segment
from ..trial import Trial

Read = Callable[[int, int], np.ndarray]


@dataclass
class Channel:
    label: str
    unit: str  # as the source spells it; empty if it states none
    kind: str = ""  # the source's type for it, in lower case, as MNE or BIDS name them
    fault: str = ""  # why the source itself rules it out
    position: np.ndarray | None = None  # metres, MNE head frame
    sfreq: float | None = None  # where it may differ from the source's
    kind_is_stated: bool = False  # by a sidecar or the format, and not a reader's default
    # What the file states, where MNE has since turned the samples into volts at one rate.
    file_unit: str | None = None
    file_sfreq: float | None = None
    ranges: tuple[int, int, float, float] | None = None  # EDF: digital, then physical


@dataclass(kw_only=True, eq=False)
class Stored:
    channels: list[Channel]
    sfreq: float
    segments: list[Segment]
    # Takes the indices of channels of one rate, and a gain for each. The function that it returns
    # takes samples at that rate, and gives a new float64 array: values in `unit`, times the gain.
    reader: Callable[[list[int], np.ndarray], Read]
    annotations: list[Annotation] = field(default_factory=list)
    epochs: list[Trial] = field(default_factory=list)  # if the source is cut into trials
    files: list[Path] = field(default_factory=list)  # the main one first
    states_sample_type: bool = False  # in a header that may be wrong about it
    warnings: list[str] = field(default_factory=list)

    def rate_of(self, index: int) -> float:
        return self.channels[index].sfreq or self.sfreq

    def recorded_rate_of(self, index: int) -> float:
        return self.channels[index].file_sfreq or self.rate_of(index)

    def length_of(self, index: int) -> int:
        total = sum(segment.num_samples for segment in self.segments)
        return round(total * self.rate_of(index) / self.sfreq)

    def note_cut(self, held_seconds: float, claimed_seconds: float | None = None) -> None:
        claim = f" of the {claimed_seconds:g} s in its header" if claimed_seconds else ""
        self.warnings.append(
            f"the file is cut short or unfinished; read {held_seconds:g} s{claim}."
        )


def decode_text(content: bytes) -> str:
    """Text of an unstated encoding, which in practice is Unicode or a Western code page."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        try:
            return content.decode("cp1252")
        except UnicodeDecodeError:
            return content.decode("latin-1")
