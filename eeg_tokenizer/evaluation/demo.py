"""A round trip through each of a few checkpoints, measured and drawn."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import OutputError
from ..files import atomic_file, refuse_overwriting
from ..recordings.recording import Recording
from ..recordings.sources import open_recording
from ..simulation import TEN_TWENTY, simulate_eeg
from ..timeline import sample_bounds
from ..tokenizer import EEGTokenizer
from ..tokens.encoding import EEGEncoding
from .metrics import windowed_prd
from .plots import Traces, plot_traces

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_SECONDS_MEASURED = 300
_SECONDS_DRAWN = 6
_CHANNELS_DRAWN = 6


class RoundTrip(NamedTuple):
    encoding: EEGEncoding
    prd: float  # over the first minutes, against the signal after the checkpoint's high-pass
    traces: Traces


def run_demo(
    tokenizers: Mapping[str, EEGTokenizer], file: Path | None, plot: Path, num_codebooks: int | None
) -> dict[str, RoundTrip]:
    """Take `file` or simulated EEG through each named tokenizer, and save one plot of them all."""
    if plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise OutputError(f"Cannot draw to {plot}; end its name in {', '.join(_PLOT_SUFFIXES)}.")
    source: dict[str, Any] = {"source": file}
    if file is None:
        source = {"source": simulate_eeg(), "sfreq": 256, "ch_names": TEN_TWENTY, "unit": "uV"}
    recording = open_recording(**source)
    refuse_overwriting(plot, recording.files)
    trips = {
        name: _round_trip(
            tokenizer, recording, num_codebooks, f"{file.name if file else 'Simulated EEG'}, {name}"
        )
        for name, tokenizer in tokenizers.items()
    }
    with atomic_file(plot) as scratch:
        plot_traces(*(trip.traces for trip in trips.values())).savefig(scratch)
    return trips


def _round_trip(
    tokenizer: EEGTokenizer, recording: Recording, num_codebooks: int | None, title: str
) -> RoundTrip:
    encoding = tokenizer.encode(recording, num_codebooks=num_codebooks)
    longest = int(np.argmax([segment.num_samples for segment in encoding.segments]))
    first, last = encoding.segment_frames[longest]
    frames = min(last - first, round(_SECONDS_MEASURED * encoding.frame_rate))
    window = encoding.window(first, first + frames)
    decoded = tokenizer.decode(window).get_data() * 1e6
    start = sample_bounds(encoding.segments)[longest][0]
    steps, sfreq = tokenizer.preprocessing, recording.sfreq
    chunks = steps.apply(recording, start, start + window.num_samples, sfreq)
    original = steps.expand(np.hstack(list(chunks)))

    channels = np.unique(np.linspace(0, len(original) - 1, _CHANNELS_DRAWN).round().astype(int))
    begin = max(0, round((window.duration - _SECONDS_DRAWN) / 2 * sfreq))
    drawn = np.s_[channels, begin : begin + round(_SECONDS_DRAWN * sfreq)]
    traces = Traces(
        original[drawn],
        decoded[drawn],
        sfreq,
        [encoding.ch_names[channel] for channel in channels],
        start=window.segments[0].onset + begin / sfreq,
        title=f"{title}, {encoding.bitrate:.0f} bit/s a channel",
    )
    return RoundTrip(encoding, windowed_prd(original, decoded, sfreq), traces)
