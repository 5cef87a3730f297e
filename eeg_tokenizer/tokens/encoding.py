"""A recording as codes, with what is needed to place them in time and on the head."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from ..errors import ArgumentError, TokenError
from ..files import PathLike
from ..timeline import Annotation, MissingSpan, Segment, bounds, length_at, sample_bounds
from .context import Context
from .token_file import read_token_file, write_token_file


@dataclass(kw_only=True, eq=False, repr=False)
class EEGEncoding:
    """What `EEGTokenizer.encode` returns. The codes alone hold the signal."""

    codes: np.ndarray  # (groups, codebooks, frames) integers
    ch_names: list[str]
    groups: list[list[int]]  # for each group, the indices of its channels in `ch_names`
    electrodes: np.ndarray  # (channels, 2) ids: electrode and reference
    positions: np.ndarray  # (channels, 3) in metres, MNE head frame; NaN if unknown
    sfreq: float  # the source's rate
    frame_rate: float
    codebook_size: int
    fingerprint: str  # of the tokenizer that made the codes
    segments: list[Segment]
    annotations: list[Annotation] = field(default_factory=list)
    missing: list[MissingSpan] = field(default_factory=list)
    left_out: list[tuple[str, str]] = field(default_factory=list)  # label and reason
    clipped: dict[str, int] = field(default_factory=dict)  # samples at the codec's rate, by channel
    max_error_uv: float | None = None
    corrections: bytes | None = None  # what keeps the error within `max_error_uv`
    interpolated: list[str] = field(default_factory=list)  # channels that a montage estimated
    # `montage`, `reference`, `bandpass_hz` and `notch_hz`, where they were applied.
    protocol: dict[str, Any] = field(default_factory=dict)
    context: Context | None = None  # of a window: the frames around it, to decode its edges

    @property
    def num_samples(self) -> int:
        """Samples per channel in the source."""
        return sum(segment.num_samples for segment in self.segments)

    @property
    def duration(self) -> float:
        """Seconds of signal, gaps not counted."""
        return self.num_samples / self.sfreq

    @property
    def segment_frames(self) -> list[tuple[int, int]]:
        """Each segment's first frame and the one after its last."""
        return bounds(length_at(s.num_samples, self.sfreq, self.frame_rate) for s in self.segments)

    @property
    def times(self) -> np.ndarray:
        """(frames,) seconds from the start of the recording to each frame's, gaps included."""
        return np.concatenate(
            [
                segment.onset + np.arange(stop - start) / self.frame_rate
                for segment, (start, stop) in zip(self.segments, self.segment_frames, strict=True)
            ]
        )

    @property
    def bitrate(self) -> float:
        """Bit/s per channel of the codes and corrections."""
        bits = self.codes.size * math.log2(self.codebook_size) + 8 * len(self.corrections or b"")
        return bits / len(self.ch_names) / self.duration

    def window(self, start: int, stop: int, *, context_frames: int = 1) -> Self:
        """Frames `start:stop`, all of one segment, as an encoding without corrections.

        It keeps `context_frames` on either side apart from its codes, so that a codec whose frames
        overlap decodes it right up to its edges.
        """
        if not (isinstance(start, Integral) and isinstance(stop, Integral)):
            raise ArgumentError(
                f"The window is {start!r} to {stop!r}; give whole frames, {self.frame_rate:g} to "
                "the second."
            )
        for index, (first, last) in enumerate(self.segment_frames):
            if first <= start < stop <= last:
                return next(self._cut([(index, start - first, stop - first)], context_frames))
        raise ArgumentError(
            f"Frames {start} to {stop} lie in no single segment; choose them from `segment_frames`."
        )

    def windows(self, frames: int, *, context_frames: int = 1) -> Iterator[Self]:
        """Every segment as `window`s of so many frames; the last of a segment may be shorter."""
        if not isinstance(frames, Integral) or frames < 1:
            raise ArgumentError(f"frames is {frames!r}; give a whole number above 0.")
        spans = (
            (index, start, min(start + frames, last - first))
            for index, (first, last) in enumerate(self.segment_frames)
            for start in range(0, last - first, frames)
        )
        return self._cut(spans, context_frames)

    def select_groups(self, indices: Sequence[int]) -> Self:
        """These groups and their channels, without the corrections, which cover all channels."""
        indices, context = list(indices), self._matching_context()
        groups = [self.groups[index] for index in indices]
        channels = [channel for group in groups for channel in group]
        names = [self.ch_names[channel] for channel in channels]
        return replace(
            self,
            codes=self.codes[indices],
            groups=[list(range(*span)) for span in bounds(map(len, groups))],
            ch_names=names,
            electrodes=self.electrodes[channels],
            positions=self.positions[channels],
            missing=[
                span._replace(channel=channels.index(span.channel))
                for span in self.missing
                if span.channel in channels
            ],
            clipped={name: count for name, count in self.clipped.items() if name in names},
            max_error_uv=None,
            corrections=None,
            interpolated=[name for name in self.interpolated if name in names],
            context=context and context.part(indices),
        )

    def save(self, path: PathLike) -> None:
        """Write a safetensors token file, whole or not at all."""
        self._check()
        write_token_file(vars(self) | {"context": self._matching_context()}, path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a token file."""
        encoding = cls(**read_token_file(path))
        encoding._check()
        return encoding

    def __repr__(self) -> str:
        return (
            f"EEGEncoding(codes={self.codes.shape}, channels={len(self.ch_names)}, "
            f"seconds={self.duration:g}, sfreq={self.sfreq:g}, fingerprint={self.fingerprint!r})"
        )

    def _check(self) -> None:
        """Raise if the parts disagree, as they may after editing."""
        shape, frames = np.shape(self.codes), self.segment_frames[-1][1]
        if len(shape) != 3 or shape[::2] != (len(self.groups), frames) or not shape[1]:
            raise TokenError(
                f"The codes have shape {shape}, and the encoding describes ({len(self.groups)}, "
                f"codebooks, {frames}); cut an encoding with `window`."
            )
        codes = np.asarray(self.codes)
        if codes.dtype.kind not in "iu" or not 0 <= codes.min() <= codes.max() < self.codebook_size:
            raise TokenError(
                f"The codes are {codes.dtype} from {codes.min()} to {codes.max()}; they must be "
                f"integers from 0 to {self.codebook_size - 1}."
            )
        channels = list(range(len(self.ch_names)))
        if (
            sorted(channel for group in self.groups for channel in group) != channels
            or not all(self.groups)
            or self.electrodes.shape != (len(channels), 2)
            or self.positions.shape != (len(channels), 3)
        ):
            raise TokenError(
                "The encoding's groups, electrodes or positions do not match its "
                f"{len(channels)} channels; encode the recording again."
            )

    def _matching_context(self) -> Context | None:
        """The context at the depth of the codes, unless editing them has left it behind."""
        groups, depth, _ = np.shape(self.codes)
        if self.context is None or len(self.context.before) != groups:
            return None
        context = self.context.part(np.s_[:, :depth])
        return context if context.before.shape[1] == depth else None

    def _cut(self, spans: Iterable[tuple[int, int, int]], context_frames: int) -> Iterator[Self]:
        """A window for each segment's index, with a start and stop among that segment's frames."""
        samples, frames = sample_bounds(self.segments), self.segment_frames
        per_frame, outer = self.sfreq / self.frame_rate, self._matching_context()
        onsets = np.array([annotation.onset for annotation in self.annotations])
        ends = onsets + [annotation.duration for annotation in self.annotations]
        for index, start, stop in spans:
            onset, length = self.segments[index]
            skipped = min(round(start * per_frame), length - 1)
            # Rounded down, so that the samples need no more frames than are kept.
            count = max(1, min(int((stop - start) * per_frame + 1e-6), length - skipped))
            stop = start + length_at(count, self.sfreq, self.frame_rate)
            first = samples[index][0] + skipped
            begin, end = first / self.sfreq, (first + count) / self.sfreq
            inside = np.flatnonzero((onsets < end) & ((onsets >= begin) | (ends > begin)))
            codes = self.codes[..., slice(*frames[index])]
            yield replace(
                self,
                codes=codes[..., start:stop],
                segments=[Segment(onset + start / self.frame_rate, count)],
                annotations=[
                    Annotation(max(at - begin, 0), min(at + span, end) - max(at, begin), text)
                    for at, span, text in map(self.annotations.__getitem__, inside)
                ],
                missing=[
                    MissingSpan(channel, max(low - first, 0), min(high - first, count))
                    for channel, low, high in self.missing
                    if low < first + count and high > first
                ],
                clipped={},
                max_error_uv=None,
                corrections=None,
                context=Context.around(codes, start, stop, context_frames, outer),
            )
