"""How fast batches of trials are encoded, and how late a live stream's codes come.

python benchmarks/trials_and_streams.py [CHECKPOINT ...]
"""

import sys
import time
from collections.abc import Callable

import mne

from eeg_tokenizer import EEGTokenizer
from eeg_tokenizer.hub import bundled_checkpoints
from eeg_tokenizer.simulation import TEN_TWENTY, simulate_eeg

SFREQ = 250
ARRAY = {"sfreq": SFREQ, "ch_names": TEN_TWENTY, "unit": "uV", "progress": False}


def least_seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work(*arguments, **options)
        times.append(time.perf_counter() - start)
    return min(times)


def time_trials(tok: EEGTokenizer) -> None:
    # The neural codecs are far slower, and would take minutes.
    signal = simulate_eeg(2000 if tok.codec.config.context_frames else 80, SFREQ)
    whole = least_seconds(tok.encode, signal, **ARRAY)
    for seconds in (1, 2, 4):
        trials = signal.reshape(len(signal), -1, seconds * SFREQ).swapaxes(0, 1).copy()
        info = mne.create_info(list(TEN_TWENTY), SFREQ, "eeg")
        epochs = mne.EpochsArray(trials * 1e-6, info, verbose="error")
        batch = least_seconds(tok.encode_batch, trials, **ARRAY) / whole
        epoched = least_seconds(tok.encode, epochs, progress=False) / whole
        print(
            f"  {len(trials)} trials of {seconds} s: a batch takes {batch:.1f} and Epochs "
            f"{epoched:.1f} times the {whole:.2f} s of one recording"
        )


def longest_delay(tok: EEGTokenizer, sfreq: int) -> float:
    """Seconds of signal from a frame's last sample until its codes are out."""
    live, frames, longest = tok.stream(sfreq=sfreq, unit="uV"), 0, 0.0
    signal, chunk = simulate_eeg(80, sfreq)[:1], sfreq // 50
    for start in range(0, signal.shape[1], chunk):
        if count := live.push(signal[:, start : start + chunk]).shape[-1]:
            ended = (frames + 1) / tok.codec.config.frame_rate
            frames, longest = frames + count, max(longest, (start + chunk) / sfreq - ended)
    return longest


if __name__ == "__main__":
    for name in sys.argv[1:] or bundled_checkpoints():
        print(name)
        tokenizer = EEGTokenizer.from_pretrained(name)
        time_trials(tokenizer)
        delays = {sfreq: longest_delay(tokenizer, sfreq) for sfreq in (128, 250, 256, 500)}
        print("  live delay:", ", ".join(f"{s:.1f} s at {hz} Hz" for hz, s in delays.items()))
