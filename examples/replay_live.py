"""Replay a recording in real time, and print each frame's codes as they come out of the stream."""

import argparse
import time

import mne
import numpy as np

from eeg_tokenizer import EEGTokenizer

CHUNK_SECONDS = 0.04


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", help="a file that MNE reads")
    parser.add_argument("--model", default="banded-v1")
    parser.add_argument("--speed", type=float, default=1.0, help="times real time")
    arguments = parser.parse_args()

    raw = mne.io.read_raw(arguments.recording, verbose="error")
    sfreq, tok = raw.info["sfreq"], EEGTokenizer.from_pretrained(arguments.model)
    live = tok.stream(sfreq=sfreq, ch_names=raw.ch_names, unit="V")
    size, frames, began = max(1, round(CHUNK_SECONDS * sfreq)), 0, time.monotonic()

    def show(codes: np.ndarray, now: float) -> None:
        nonlocal frames
        for frame in codes[0, :4].T:  # the first group's first codebooks
            print(f"{now:7.2f} s: frame {frames} of {live.ch_names[live.groups[0][0]]} is {frame}")
            frames += 1

    for start in range(0, raw.n_times, size):
        stop = min(start + size, raw.n_times)
        time.sleep(max(0.0, began + stop / sfreq / arguments.speed - time.monotonic()))
        show(live.push(raw.get_data(start=start, stop=stop)), stop / sfreq)
    show(live.finish(), raw.n_times / sfreq)


if __name__ == "__main__":
    main()
