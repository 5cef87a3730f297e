"""From a recording's microvolts to what a codec was trained on, and back."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Self

import numpy as np

from ...errors import CheckpointError, warn
from ...hub import PREPROCESSING_FILE, read_settings
from ...timeline import MissingSpan, length_at
from ..recording import Recording
from .baseline import baseline, baseline_margin, knot_spacing
from .resampling import resample_stream

SAMPLES_PER_READ = 2**20  # over all channels

_FILL_CUTOFF_HZ = 0.1  # for the baseline that fills missing samples, where there is no high-pass
_LARGEST_UV = 1e12  # beyond this a sample is corrupt, and its square would overflow float32
_CUBE_ROOT_PIVOT_UV = 50.0  # keeps its size, so a codec's usual range still fits


@dataclass
class Damage:
    """What preprocessing found or did that the codes cannot tell."""

    missing: list[MissingSpan] = field(default_factory=list)
    clipped: Counter[int] = field(default_factory=Counter)  # samples, by channel

    def note_missing(self, absent: np.ndarray, start: int) -> None:
        """Add the runs of a (channels, samples) mask, joined to those that they continue."""
        earlier = {s.channel: index for index, s in enumerate(self.missing) if s.stop == start}
        channels, edges = np.nonzero(np.diff(absent, axis=1, prepend=False, append=False))
        runs = zip(channels[::2].tolist(), (start + edges).reshape(-1, 2).tolist(), strict=True)
        for channel, (low, high) in runs:
            if low == start and channel in earlier:
                self.missing[earlier[channel]] = self.missing[earlier[channel]]._replace(stop=high)
            else:
                self.missing.append(MissingSpan(channel, low, high))

    def report(self, recording: Recording, clip_uv: float | None) -> None:
        if self.missing:
            samples = sum(span.stop - span.start for span in self.missing)
            warn(
                f"{samples} samples are NaN or infinite; they are listed in the encoding's "
                "`missing`, and decode as flat, annotated BAD_missing."
            )
        if self.clipped:
            worst = recording.ch_names[self.clipped.most_common(1)[0][0]]
            warn(
                f"This checkpoint clips at {clip_uv:g} uV, which cut {self.clipped.total()} "
                f"samples, most in {worst!r}; the encoding's `clipped` counts them by channel."
            )


@dataclass(frozen=True, kw_only=True)
class Preprocessing:
    """A checkpoint's steps, in order: high-pass, resampling to the codec's rate, clip, root."""

    highpass_hz: float | None = None  # where the gain is one half
    clip_uv: float | None = None
    cube_root: bool = False

    def __post_init__(self) -> None:
        for name in ("highpass_hz", "clip_uv"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise CheckpointError(f"{name} is {value!r}; give a positive number or null.")
            object.__setattr__(self, name, value and float(value))  # 200 and 200.0 are one setting
        if not isinstance(self.cube_root, bool):
            raise CheckpointError(f"cube_root is {self.cube_root!r}; give true or false.")

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / PREPROCESSING_FILE
        if not path.is_file():
            raise CheckpointError(
                f"{folder} has no {PREPROCESSING_FILE}; save it with EEGTokenizer.save_pretrained."
            )
        settings = read_settings(path)
        if unknown := sorted(set(settings) - {step.name for step in fields(cls)}):
            raise CheckpointError(
                f"{path} has the unknown setting {unknown[0]!r}; correct it, or upgrade "
                "eeg-tokenizer."
            )
        return cls(**settings)

    def save(self, folder: Path) -> None:
        (folder / PREPROCESSING_FILE).write_text(json.dumps(asdict(self), indent=2) + "\n")

    def apply(
        self, recording: Recording, start: int, stop: int, rate: float, damage: Damage | None = None
    ) -> Iterator[np.ndarray]:
        """Stream samples `start:stop`, all of one segment, as float32 chunks at `rate`."""
        damage = damage or Damage()
        filtered = self._filter(recording, start, stop, damage)
        length = length_at(stop - start, recording.sfreq, rate)
        for chunk in resample_stream(filtered, recording.sfreq, rate, length):
            if self.clip_uv and max(chunk.max(), -chunk.min()) > self.clip_uv:
                damage.clipped.update(np.nonzero(np.abs(chunk) > self.clip_uv)[0].tolist())
            yield self.compress(chunk)

    def compress(self, signal: np.ndarray) -> np.ndarray:
        """The steps that depend on amplitude, so that training can apply them after its gain."""
        if self.clip_uv:
            signal = np.clip(signal, -self.clip_uv, self.clip_uv)
        if self.cube_root:
            signal = _CUBE_ROOT_PIVOT_UV * np.cbrt(signal / _CUBE_ROOT_PIVOT_UV)
        return signal

    def expand(self, signal: np.ndarray) -> np.ndarray:
        """Undo the cube root."""
        return signal**3 / _CUBE_ROOT_PIVOT_UV**2 if self.cube_root else signal

    def revert(
        self, chunks: Iterable[np.ndarray], rate: float, sfreq: float, length: int
    ) -> Iterator[np.ndarray]:
        """Stream a segment's decoded chunks as `length` samples of microvolts at `sfreq`."""
        return resample_stream(map(self.expand, chunks), rate, sfreq, length)

    def _filter(
        self, recording: Recording, start: int, stop: int, damage: Damage
    ) -> Iterator[np.ndarray]:
        """Fill missing samples with the baseline and, to high-pass, subtract it."""
        spacing = knot_spacing(self.highpass_hz or _FILL_CUTOFF_HZ, recording.sfreq)
        margin = baseline_margin(spacing)
        step = max(SAMPLES_PER_READ // len(recording.ch_names) // spacing * spacing, 2 * margin)
        for low in range(start, stop, step):
            before = min(margin, low - start)
            signal = recording.read(low - before, min(low + step + margin, stop))
            own = np.s_[:, before : before + step]
            present = None
            if not (signal.min() > -_LARGEST_UV and signal.max() < _LARGEST_UV):
                present = np.abs(signal) < _LARGEST_UV
                damage.note_missing(~present[own], low)
            elif not self.highpass_hz:
                yield signal[own]
                continue
            level, signal = baseline(signal, spacing, present)[own], signal[own]
            if present is not None:
                signal = np.where(present[own], signal, level)
            yield np.subtract(signal, level, out=level) if self.highpass_hz else signal
