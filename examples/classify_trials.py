"""Classify trials from their tokens' latents, with braindecode's windows and scikit-learn.

python examples/classify_trials.py FOLDER --events match nomatch

The folder holds a recording for each subject, all with the same channels and rate, whose
annotations mark the trials. It needs `pip install braindecode scikit-learn`.
"""

import argparse
from pathlib import Path

import mne
import numpy as np
from sklearn.linear_model import RidgeClassifierCV
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch.utils.data import DataLoader

from eeg_tokenizer import EEGTokenizer


def read_windows(paths: list[Path], events: list[str], seconds: float) -> tuple[object, mne.Info]:
    """A braindecode data set with a window for each event."""
    from braindecode.datasets import BaseConcatDataset, RawDataset
    from braindecode.preprocessing import create_windows_from_events

    raws = [mne.io.read_raw(path, preload=True) for path in paths]
    for raw in raws:
        raw.annotations.set_durations(seconds)
    windows = create_windows_from_events(
        BaseConcatDataset([RawDataset(raw, {"subject": n}) for n, raw in enumerate(raws)]),
        mapping={event: label for label, event in enumerate(events)},
    )
    return windows, raws[0].info


def token_classifier(tok: EEGTokenizer, **options: object) -> Pipeline:
    """A pipeline for (trials, channels, samples); `options` are those of `encode_batch`."""
    return make_pipeline(
        FunctionTransformer(tok.encode_batch, kw_args=options),
        FunctionTransformer(lambda codes: tok.embed(codes).flatten(1).numpy()),
        RidgeClassifierCV(np.logspace(2, 8, 7)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--events", nargs=2, required=True, help="the two annotations to tell apart"
    )
    parser.add_argument("--seconds", type=float, default=1.0, help="the length of a trial")
    parser.add_argument("--model", default="banded-v1")
    arguments = parser.parse_args()
    mne.set_log_level("error")

    paths = sorted(arguments.folder.glob("*.edf"))
    windows, info = read_windows(paths, arguments.events, arguments.seconds)
    tok = EEGTokenizer.from_pretrained(arguments.model)
    options = {"sfreq": info["sfreq"], "ch_names": info.ch_names, "unit": "V"}

    # As in a training loop, a batch at a time.
    batch, _, _ = next(iter(DataLoader(windows, batch_size=32)))
    codes = tok.encode_batch(batch, **options)
    print(f"Windows {[*batch.shape]}, codes {[*codes.shape]}, latents {[*tok.embed(codes).shape]}")

    # As in scikit-learn or MOABB, all trials in one array.
    trials, labels, _ = next(iter(DataLoader(windows, batch_size=len(windows))))
    scores = cross_val_score(
        token_classifier(tok, **options),
        trials.numpy(),
        labels.numpy(),
        groups=windows.get_metadata()["subject"],
        cv=GroupKFold(min(4, len(paths))),
        scoring="roc_auc",
    )
    print(f"AUC on held-out subjects: {scores.mean():.2f}, from {len(trials)} trials")


if __name__ == "__main__":
    main()
