"""From a source, or a batch of trials, to codes."""

from collections import Counter
from collections.abc import Iterator, Sized
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from ..codecs.streaming import encode_stream
from ..codecs.threads import map_in_threads
from ..errors import ArgumentError
from ..model_card import Tokenizer
from ..progress import progress_bar
from ..recordings.channels.grouping import group_channels
from ..recordings.options import EncodeOptions
from ..recordings.readers.arrays import looks_transposed, to_numpy
from ..recordings.recording import Recording, all_present, is_present
from ..recordings.signal.filters import apply_filters, find_mains
from ..recordings.signal.preprocessing import Damage
from ..timeline import Segment, length_at, sample_bounds
from ..tokens.encoding import EEGEncoding
from .decoding import reconstruct

SAMPLES_PER_STACK = 2**19  # of short segments that are encoded together, over all channels


def encode(
    tokenizer: Tokenizer, source: Any, options: EncodeOptions, progress: bool
) -> EEGEncoding:
    config, bound = tokenizer.codec.config, options.max_error_uv
    depth = tokenizer.depth(options.num_codebooks)
    if bound is not None:
        from ..corrections import check_bound, make_corrections

        check_bound(bound)
        if options.num_codebooks is None:
            # Corrections reach a bound in fewer bits than further codebooks do.
            depth = min(depth, max(1, config.depth() // 12)) if bound else 1
    recording = options.open(source)
    encoder = _Encoder(tokenizer, recording, options, depth)
    encoding = EEGEncoding(
        codes=encoder.encode(progress),
        ch_names=recording.ch_names,
        groups=encoder.groups,
        electrodes=recording.electrodes,
        positions=recording.positions,
        sfreq=recording.sfreq,
        frame_rate=config.frame_rate,
        codebook_size=config.codebook_size,
        fingerprint=tokenizer.fingerprint,
        segments=recording.segments,
        annotations=recording.annotations,
        missing=sorted(encoder.damage.missing),
        left_out=recording.left_out,
        clipped={recording.ch_names[row]: n for row, n in sorted(encoder.damage.clipped.items())},
        interpolated=recording.interpolated,
        protocol=recording.protocol,
    )
    encoder.damage.report(recording.ch_names, tokenizer.preprocessing.clip_uv)
    if bound is not None:
        decoded = reconstruct(tokenizer, encoding, progress)
        encoding.corrections = make_corrections(recording, decoded, bound)
        encoding.max_error_uv = float(bound)
    return encoding


def encode_batch(
    tokenizer: Tokenizer, signals: Any, options: EncodeOptions, progress: bool
) -> np.ndarray:
    """(batch, channels, samples) to (batch, groups, codebooks, frames)."""
    depth, batch = tokenizer.depth(options.num_codebooks), _checked_batch(signals, options.ch_names)
    count, channels, length = batch.shape
    recording = options.open_unfiltered(batch.swapaxes(0, 1).reshape(channels, -1))
    trials = [Segment(number * length / recording.sfreq, length) for number in range(count)]
    recording, notch = replace(recording, segments=trials), options.notch_hz
    if isinstance(notch, str):
        notches = [find_mains(recording, [span]) for span in sample_bounds(trials)]
        if len(set(notches)) > 1:  # the trials of each mains frequency make a batch
            parts = [np.flatnonzero([found == hz for found in notches]) for hz in set(notches)]
            each = [(batch[rows], replace(options, notch_hz=notches[rows[0]])) for rows in parts]
            codes = np.concatenate([encode_batch(tokenizer, *part, progress) for part in each])
            return codes[np.argsort(np.concatenate(parts))]
        notch = notches[0]
    recording = apply_filters(recording, options.bandpass_hz, notch)
    encoder = _Encoder(tokenizer, recording, options, depth)
    codes = encoder.encode(progress)
    encoder.damage.report(recording.ch_names, tokenizer.preprocessing.clip_uv, in_encoding=False)
    return np.ascontiguousarray(np.moveaxis(codes.reshape(len(codes), depth, count, -1), 2, 0))


def as_samples(signal: Any) -> np.ndarray:
    """A batch or a chunk, in any form, as an array of real numbers."""
    with suppress(ValueError, TypeError, RuntimeError):
        if (array := to_numpy(signal)).dtype.kind in "fiu":
            return array
    raise ArgumentError(
        f"Cannot read this {type(signal).__name__} as samples; give one rectangular array or "
        "tensor of real numbers."
    )


def _checked_batch(signals: Any, ch_names: Any) -> np.ndarray:
    batch = as_samples(signals)
    if batch.ndim != 3 or not batch.size:
        raise ArgumentError(
            f"The batch has shape {batch.shape}; give (batch, channels, samples), at least one of "
            "each, or use `encode` for one recording."
        )
    _, channels, length = batch.shape
    named = len(ch_names) if isinstance(ch_names, Sized) else None
    if named != channels and (named == length or looks_transposed(channels, length)):
        raise ArgumentError(
            f"The batch has shape {batch.shape}, which looks transposed; give (batch, channels, "
            f"samples), or {channels} ch_names if it is right."
        )
    return batch


class _Encoder:
    """Runs a recording's segments through the preprocessing and the codec."""

    def __init__(
        self, tokenizer: Tokenizer, recording: Recording, options: EncodeOptions, depth: int
    ) -> None:
        self.codec, self.preprocessing = tokenizer.codec, tokenizer.preprocessing
        self.recording, self.depth, self.damage = recording, depth, Damage()
        most = self.codec.config.max_group_size
        self.groups = group_channels(recording, options.groups, most, options.seed)

    def encode(self, progress: bool) -> np.ndarray:
        """(groups, codebooks, frames), with the segments end to end."""
        sfreq, frame_rate = self.recording.sfreq, self.codec.config.frame_rate
        frames = sum(length_at(length, sfreq, frame_rate) for _, length in self.recording.segments)
        codes, done = np.empty((len(self.groups), self.depth, frames), np.int32), 0
        with progress_bar(frames, "Encoding", show=progress, unit="frame") as bar:
            for piece in self._pieces():
                codes[..., done : done + piece.shape[-1]] = piece
                done += piece.shape[-1]
                bar.update(piece.shape[-1])
        return codes

    def _pieces(self) -> Iterator[np.ndarray]:
        recording, rate = self.recording, self.codec.config.sampling_rate
        for length, run in groupby(sample_bounds(recording.segments), lambda s: s[1] - s[0]):
            spans = list(run)
            per_stack = SAMPLES_PER_STACK // (length * len(recording.ch_names))
            if min(per_stack, len(spans)) > 1:
                stacks = self._read_stacks(spans[0][0], spans[-1][1], length, per_stack)
                for codes, clipped in map_in_threads(self._encode_stack, stacks, self.codec.device):
                    self.damage.clipped.update(clipped)
                    yield codes
                continue
            for start, stop in spans:
                signal = self.preprocessing.apply(recording, start, stop, rate, self.damage)
                yield from encode_stream(
                    self.codec, signal, self.groups, recording.electrodes, self.depth
                )

    def _read_stacks(self, start: int, stop: int, length: int, count: int) -> Iterator[np.ndarray]:
        """Segments of one length as (channels, up to `count` segments, samples)."""
        for low in range(start, stop, count * length):
            signal = self.recording.read(low, min(low + count * length, stop))
            if not all_present(signal):
                self.damage.note_missing(~is_present(signal), low)
            yield signal.reshape(len(signal), -1, length)

    def _encode_stack(self, stack: np.ndarray) -> tuple[np.ndarray, Counter[int]]:
        """Encode segments side by side, as if each were further channels of one recording.

        Returns:
            Their codes end to end, and how many samples of each channel were clipped.
        """
        (_, count, length), damage = stack.shape, Damage()
        rates = self.recording.sfreq, self.codec.config.sampling_rate
        signal = self.preprocessing.apply_to_rows(stack.reshape(-1, length), *rates, damage)
        groups = [[ch * count + n for ch in group] for group in self.groups for n in range(count)]
        electrodes = self.recording.electrodes.repeat(count, axis=0)
        pieces = list(encode_stream(self.codec, [signal], groups, electrodes, self.depth))
        codes = np.concatenate(pieces, axis=-1).reshape(len(self.groups), count, self.depth, -1)
        clipped = Counter(row // count for row in damage.clipped.elements())
        return codes.swapaxes(1, 2).reshape(len(self.groups), self.depth, -1), clipped
