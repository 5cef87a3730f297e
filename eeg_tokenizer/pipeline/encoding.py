"""From a source, or a batch of trials, to codes."""

from collections import Counter
from collections.abc import Iterator, Sized
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from ..codecs.streaming import GroupCoder
from ..codecs.threads import map_in_threads
from ..errors import ArgumentError
from ..progress import progress_bar
from ..recordings.channels.grouping import group_channels
from ..recordings.options import EncodeOptions
from ..recordings.readers.arrays import looks_transposed, to_numpy
from ..recordings.recording import Recording
from ..recordings.signal.filters import find_mains
from ..recordings.signal.preprocessing import Damage, Preprocessing
from ..timeline import Segment, length_at, sample_bounds
from ..tokens.encoding import EEGEncoding
from . import Tokenizer
from .decoding import reconstruct

# A stack is (channels, segments, samples): short segments of one length, handled all at once.
SAMPLES_PER_STACK = 2**19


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
    recording, damage = options.open(source), Damage()
    groups = group_channels(recording, options.groups, config.max_group_size, options.seed)
    coder = GroupCoder(tokenizer.codec, groups, recording.electrodes, depth)

    frame_rate = config.frame_rate  # read once: configs are slow, and a batch has many segments
    frames = sum(length_at(n, recording.sfreq, frame_rate) for _, n in recording.segments)
    codes, done = np.empty((len(groups), depth, frames), np.int32), 0
    with progress_bar(frames, "Encoding", show=progress, unit="frame") as bar:
        for piece in _encode_segments(recording, tokenizer.preprocessing, coder, damage):
            codes[..., done : done + piece.shape[-1]] = piece
            done += piece.shape[-1]
            bar.update(piece.shape[-1])
    damage.report(recording.ch_names, tokenizer.preprocessing.clip_uv)

    encoding = EEGEncoding(
        codes=codes,
        ch_names=recording.ch_names,
        groups=groups,
        electrodes=recording.electrodes,
        positions=recording.positions,
        sfreq=recording.sfreq,
        frame_rate=frame_rate,
        codebook_size=config.codebook_size,
        fingerprint=tokenizer.fingerprint,
        segments=recording.segments,
        annotations=recording.annotations,
        missing=sorted(damage.missing),
        left_out=recording.left_out,
        clipped={recording.ch_names[row]: n for row, n in sorted(damage.clipped.items())},
        interpolated=recording.interpolated,
        protocol=recording.protocol,
    )
    if bound is not None:
        decoded = reconstruct(tokenizer, encoding, progress)
        encoding.corrections = make_corrections(recording, decoded, bound)
        encoding.max_error_uv = float(bound)
    return encoding


def encode_batch(
    tokenizer: Tokenizer, signals: Any, options: EncodeOptions, progress: bool
) -> np.ndarray:
    """(batch, channels, samples), or MNE's Epochs, to (batch, groups, codebooks, frames)."""
    is_epochs = hasattr(signals, "drop_log")
    batch = signals if is_epochs else _checked_batch(signals, options.ch_names)
    joined = options.open_unfiltered(batch if is_epochs else np.hstack(list(batch)))
    count = len(joined.epochs or batch)
    length = joined.num_samples // count
    trials = replace(joined, segments=[Segment(0.0, length)] * count)
    if options.notch_hz == "auto" and not is_epochs:  # trials may come from several recordings
        stacks = _read_stacks(trials, sample_bounds(trials.segments), length, Damage())
        mains = np.concatenate([find_mains(stack, trials.sfreq) for stack in stacks])
        each = {hz: replace(options, notch_hz=hz or None) for hz in np.unique(mains)}
        if len(each) > 1:
            parts = [encode_batch(tokenizer, batch[mains == hz], each[hz], progress) for hz in each]
            return np.concatenate(parts)[mains.argsort(kind="stable").argsort()]
        options = each[mains[0]]
    codes = encode(tokenizer, trials, options, progress).codes
    return np.ascontiguousarray(np.moveaxis(codes.reshape(*codes.shape[:2], count, -1), 2, 0))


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


def _encode_segments(
    recording: Recording, preprocessing: Preprocessing, coder: GroupCoder, damage: Damage
) -> Iterator[np.ndarray]:
    """Stream (groups, codebooks, frames) codes, with the segments end to end."""
    config, sfreq = coder.codec.config, recording.sfreq

    def encode_stack(stack: np.ndarray) -> tuple[np.ndarray, Counter[int]]:
        own = Damage()  # since this runs in several threads
        signal = preprocessing.apply_to_stack(stack, sfreq, config.sampling_rate, own)
        return np.dstack(list(coder.encode(signal.swapaxes(0, 1)))), own.clipped

    for length, run in groupby(sample_bounds(recording.segments), lambda span: span[1] - span[0]):
        spans = list(run)
        # What a segment takes before resampling, or after it, in whole frames.
        size = max(length, length_at(length, sfreq, config.frame_rate) * config.hop_length)
        if len(spans) > 1 and 2 * size * len(recording.ch_names) <= SAMPLES_PER_STACK:
            stacks = _read_stacks(recording, spans, size, damage)
            for codes, clipped in map_in_threads(encode_stack, stacks, coder.codec.device):
                damage.clipped.update(clipped)
                yield codes
        else:
            for start, stop in spans:
                chunks = preprocessing.apply(recording, start, stop, config.sampling_rate, damage)
                yield from coder.encode_stream(chunks)


def _read_stacks(
    recording: Recording, spans: list[tuple[int, int]], size: int, damage: Damage
) -> Iterator[np.ndarray]:
    """Stacks of these neighbouring segments, of which each counts for `size` samples."""
    count = max(1, SAMPLES_PER_STACK // (size * len(recording.ch_names)))
    for first in range(0, len(spans), count):
        starts, stops = zip(*spans[first : first + count], strict=True)
        signal = recording.read(starts[0], stops[-1])
        damage.note_missing(signal, starts[0])
        yield signal.reshape(len(signal), len(starts), -1)
