"""What many tests need."""

import edfio
import numpy as np

from eeg_tokenizer.simulation import TEN_TWENTY, simulate_eeg


def prd(original, decoded):
    return 100 * np.linalg.norm(original - decoded) / np.linalg.norm(original)


def write_edf(path, seconds=20, sfreq=250, *, channels=4, label="{}", annotations=(), **simulation):
    """Write simulated EEG, and return its microvolts. `simulation` is for `simulate_eeg`."""
    signal = simulate_eeg(seconds, sfreq, **simulation)[:channels]
    signals = [
        edfio.EdfSignal(row, sfreq, label=label.format(name), physical_dimension="uV")
        for name, row in zip(TEN_TWENTY, signal, strict=False)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(*a) for a in annotations]).write(path)
    return signal
