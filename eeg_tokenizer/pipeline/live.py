"""Encoding a signal as it arrives, with the codes that the whole of it would get."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..codecs.streaming import encode_stream
from ..errors import ArgumentError, warn
from ..mains import FIT_SECONDS
from ..model_card import Tokenizer
from ..recordings.channels.doubts import DoubtfulChannels
from ..recordings.channels.grouping import group_channels
from ..recordings.options import EncodeOptions
from ..recordings.recording import all_present
from ..recordings.signal import short_resampling
from ..recordings.signal.filters import design_filter, filter_span
from ..recordings.signal.preprocessing import Damage
from ..recordings.signal.resampling import Resampler
from ..timeline import length_at
from .encoding import as_samples

_INBOX_SAMPLES = 4096  # of each channel; a longer chunk passes in pieces
_FILTER_STEP_SECONDS = 0.125
_OPENING_SAMPLES = 512


class LiveEncoder:
    """What `EEGTokenizer.stream` returns. It holds only the last few seconds of signal.

    Attributes:
        ch_names, groups: As in an `EEGEncoding`. Without `ch_names`, the first chunk sets them.
    """

    def __init__(self, tokenizer: Tokenizer, options: EncodeOptions) -> None:
        if options.sfreq is None:
            raise ArgumentError("A stream states no sampling rate; pass sfreq=, in Hz.")
        if isinstance(options.notch_hz, str):
            raise ArgumentError(
                "notch_hz='auto' looks at a whole recording; give a stream 50 or 60."
            )
        self.ch_names: list[str] = []
        self.groups: list[list[int]] = []
        self._codec, self._preprocessing = tokenizer.codec, tokenizer.preprocessing
        self._options, self._depth = options, tokenizer.depth(options.num_codebooks)
        self._notch_hz = options.notch_hz
        self._received, self._finished = 0, False
        self._opening: list[np.ndarray] | None = []  # the first chunks, until they are checked
        self._warned: set[str] = set()
        if options.ch_names is None:
            options.check(self._codec.config.max_group_size)
        else:
            self._open(np.size(options.ch_names))

    def push(self, chunk: Any) -> np.ndarray:
        """Take (channels, samples), and give the (groups, codebooks, frames) that are complete."""
        if self._finished:
            raise ArgumentError("This stream is finished; start another with tok.stream.")
        chunk = np.atleast_2d(as_samples(chunk))
        if not chunk.size:
            return self._no_codes()
        if not self.groups:
            self._open(len(chunk))
        if chunk.ndim != 2 or len(chunk) != len(self._inbox):
            raise ArgumentError(
                f"The chunk has shape {chunk.shape}; give ({len(self._inbox)} channels, samples), "
                "transposing what a device gives as (samples, channels)."
            )
        self._check_opening(chunk)
        codes = []
        for start in range(0, chunk.shape[1], _INBOX_SAMPLES):
            count = min(_INBOX_SAMPLES, chunk.shape[1] - start)
            self._inbox[:, :count] = chunk[:, start : start + count]
            codes.append(self._advance(self._recording.read(0, count), last=False))
        return np.concatenate(codes, axis=-1)

    def finish(self) -> np.ndarray:
        """End the signal, and give the (groups, codebooks, frames) that are still held back."""
        has_rest, self._finished = self._received and not self._finished, True
        if not has_rest:
            return self._no_codes()
        return self._advance(np.empty((len(self.ch_names), 0)), last=True)

    def _open(self, channels: int) -> None:
        # Each chunk is copied into one array, which a recording reads as it would any other: with
        # the unit, picks, montage and reference applied.
        self._inbox = np.zeros((channels, _INBOX_SAMPLES))
        recording = self._recording = self._options.open_unfiltered(self._inbox)
        config, sfreq = self._codec.config, recording.sfreq
        options, rate, hop = self._options, config.sampling_rate, config.hop_length
        self.groups = group_channels(recording, options.groups, config.max_group_size, options.seed)
        self.ch_names = recording.ch_names

        spacing, margin = self._preprocessing.baseline_grid(sfreq)
        self._stages = [_Stage(self._high_pass, behind=margin, ahead=margin, step=spacing)]
        self._taps, _ = design_filter(sfreq, options.bandpass_hz, self._notch_hz)
        if self._taps is not None:
            reach, step = len(self._taps) // 2, math.ceil(_FILTER_STEP_SECONDS * sfreq)
            self._stages.insert(0, _Stage(self._filter, behind=2 * reach, ahead=reach, step=step))
        self._soxr: Resampler | None = None
        self._uses_soxr = sfreq != rate and not self._preprocessing.low_delay
        if not self._uses_soxr:
            reach, ratio = short_resampling.reach(sfreq, rate), sfreq / rate
            end = 2 * reach + math.ceil(FIT_SECONDS * sfreq + ratio)  # what an end needs
            self._stages.append(_Stage(self._resample, end, reach, ratio=ratio, shortest=end))
        context, block = config.context_frames * hop, config.block_frames * hop
        self._coder = _Stage(self._encode, context, config.lookahead_samples, step=block)

    def _advance(self, signal: np.ndarray, last: bool) -> np.ndarray:
        self._received += signal.shape[1]
        if signal.size and not all_present(signal):
            self._warn_once("The stream has NaN or infinite samples, which are encoded as flat.")
        for stage in self._stages:
            signal = stage.push(signal, last)
        if self._uses_soxr:
            signal = self._resample_by_soxr(signal, last)
        signal, damage = signal.astype(np.float32), Damage()
        damage.note_clipped(signal, clip_uv := self._preprocessing.clip_uv)
        if damage.clipped:
            self._warn_once(f"This checkpoint clips at {clip_uv:g} uV, which the stream exceeds.")
        codes = self._coder.push(self._preprocessing.compress(signal), last)
        return codes if codes.size else self._no_codes()

    def _filter(self, held: np.ndarray, first: int, start: int, stop: int) -> np.ndarray:
        assert self._taps is not None
        return filter_span(held, self._taps, start - first, stop - first)

    def _high_pass(self, held: np.ndarray, first: int, start: int, stop: int) -> np.ndarray:
        _, margin = self._preprocessing.baseline_grid(sfreq := self._recording.sfreq)
        signal = self._preprocessing.high_pass(held[:, : stop - first + margin].copy(), sfreq)
        return signal[:, start - first : stop - first]

    def _resample(self, held: np.ndarray, first: int, start: int, stop: int) -> np.ndarray:
        rates = self._recording.sfreq, self._codec.config.sampling_rate
        return short_resampling.resample_span(held, first, start, stop, *rates)

    def _resample_by_soxr(self, signal: np.ndarray, last: bool) -> np.ndarray:
        rates = self._recording.sfreq, self._codec.config.sampling_rate
        if signal.size:
            self._soxr = self._soxr or Resampler(*rates, signal)
            signal = self._soxr.push(signal)
        if last and self._soxr:
            wanted = length_at(self._received, *rates) - self._coder.received
            signal = np.hstack([signal, self._soxr.finish()])[:, :wanted]
        return signal

    def _encode(self, held: np.ndarray, first: int, start: int, stop: int) -> np.ndarray:
        hop, length = self._codec.config.hop_length, stop - first + self._coder.behind
        if not self._finished:  # the codec must not take the present for the signal's end
            held = np.pad(held, ((0, 0), (0, max(0, length - held.shape[1]))), "edge")[:, :length]
        electrodes = self._recording.electrodes
        pieces = encode_stream(self._codec, [held], self.groups, electrodes, self._depth)
        codes = np.concatenate(list(pieces), axis=-1)
        return codes[..., (start - first) // hop : math.ceil((stop - first) / hop)]

    def _check_opening(self, chunk: np.ndarray) -> None:
        """Once enough samples are in, warn of what `encode` would conclude from them."""
        if self._opening is None:
            return
        self._opening.append(chunk[:, :_INBOX_SAMPLES].copy())
        if self._received + chunk.shape[1] < max(_OPENING_SAMPLES, len(chunk)):
            return
        signal, self._opening = np.hstack(self._opening), None
        with warnings.catch_warnings(action="ignore", category=DoubtfulChannels):
            kept = self._options.open_unfiltered(signal).ch_names  # it warns of an unlikely unit
        if unlike := [name for name in self.ch_names if name not in kept]:
            warn(
                f"{', '.join(unlike)} may not be EEG; start the stream with picks to leave it out."
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _no_codes(self) -> np.ndarray:
        return np.empty((len(self.groups), self._depth, 0), np.int32)


@dataclass
class _Stage:
    """Runs a step over a stream, holding just the input that its next outputs depend on."""

    # From held input, the index of its first sample, and the start and stop of the outputs wanted.
    compute: Callable[[np.ndarray, int, int, int], np.ndarray]
    behind: int  # input samples before an output that it depends on
    ahead: int  # and after it
    step: int = 1  # outputs come in multiples of this, but for the last
    ratio: float = 1.0  # input samples for each output
    shortest: int = 0  # input samples before the first output
    received: int = 0
    _done: int = 0
    _first: int = 0
    _held: list[np.ndarray] = field(default_factory=list)

    def push(self, chunk: np.ndarray, last: bool) -> np.ndarray:
        if chunk.size:
            self._held.append(chunk)
            self.received += chunk.shape[1]
        if last:
            ready = length_at(self.received, self.ratio, 1)
        else:
            ready = math.floor((self.received - self.ahead) / self.ratio) // self.step * self.step
        if ready <= self._done or (self.received < self.shortest and not last):
            return chunk[:, :0]
        held = np.concatenate(self._held, axis=1)
        output = self.compute(held, self._first, self._done, ready)
        first = max(0, math.floor(ready * self.ratio) - self.behind)
        self._held, self._first, self._done = [held[:, first - self._first :]], first, ready
        return output
