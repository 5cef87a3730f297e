"""Fine-tuning on labelled tasks: from scratch, pretrained, and beside a ridge classifier.

    python benchmarks/fine_tuning.py eeg-gpt $EEG_TOKENIZER_DATA/data/tasks

The first argument is what examples/pretrain_gpt.py saved, with or without `--mask`.

A task's subjects are dealt into three folds. Each fold is scored by models trained on the other
two. The first fold is set aside for choosing settings (`--set-aside`), and the results are the mean
AUC of the second and third.
"""

import argparse
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import datasets
import mne
import numpy as np
import transformers
from scipy.signal import resample, welch
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.optim import Adam
from transformers import AutoConfig, PrinterCallback, Trainer, TrainingArguments, set_seed

from eeg_tokenizer import EEGTokenizer
from eeg_tokenizer.corpus import list_recordings
from eeg_tokenizer.modeling import EEGCollator, EEGForSequenceClassification, pool_predictions

BAND_EDGES_HZ = (1, 4, 6, 8, 10, 13, 16, 20, 25, 30)
EPOCHS = 5
LEARNING_RATES = {"model": 2e-4, "classifier": 3e-3}  # of the transformer, and of its new head


@dataclass
class Task:
    classes: list[str]
    seconds: int
    by_trial: bool  # the classes are events; or else each recording has one
    batch_size: int


TASKS = {
    "schizophrenia": Task(["healthy", "patients"], 10, False, 8),
    "matching": Task(["first", "match", "nomatch"], 1, True, 32),
    "imagery": Task(["left", "right"], 2, True, 32),
}


def tokenize(tok: EEGTokenizer, folder: Path, task: Task) -> list[dict]:
    """A row for each trial or window, with its subject's `fold`."""
    trials = {"events": task.classes, "event_window": (0, task.seconds)} if task.by_trial else {}
    rows = list_recordings(folder).map(tok.map_function(task.seconds, **trials), batched=True)
    # Patients and controls are numbered separately, so only their paths tell them apart.
    people = list(rows["subject" if task.by_trial else "path"])
    folds = {person: index % 3 for index, person in enumerate(sorted(set(people)))}
    return [row | {"fold": folds[person]} for row, person in zip(rows, people, strict=True)]


def auc(task: Task, scores: np.ndarray, rows: list[dict]) -> float:
    """The area under the ROC curve, averaged over the classes, from (rows, classes) logits."""
    key = "trial" if task.by_trial else "path"
    rows = [row | {"trial": index} for index, row in enumerate(rows)]
    labels = np.array(list({row[key]: row["label"] for row in rows}.values()))
    pooled = np.array(list(pool_predictions(scores, rows, by=key).values()))
    return float(roc_auc_score(labels[:, None] == np.array(task.classes), pooled))


@cache
def microvolts(path: str) -> tuple[np.ndarray, float]:
    raw = mne.io.read_raw(path, preload=True).filter(0.5, None, method="iir")
    return raw.get_data(units="uV"), raw.info["sfreq"]


def signal_features(task: Task, row: dict) -> list[np.ndarray]:
    """A window's log band powers, or a trial's waveform up to 16 Hz, as it is and normalised."""
    signal, rate = microvolts(row["path"])
    signal = signal[:, round(row["start"] * rate) :][:, : row["num_samples"]]
    if task.by_trial:
        slow = resample(signal - signal.mean(axis=1, keepdims=True), 32 * task.seconds, axis=1)
        return [slow.clip(-100, 100).ravel(), (slow / (slow.std(axis=1)[:, None] + 1e-3)).ravel()]
    hertz, power = welch(signal, rate, nperseg=round(2 * rate))
    bands = np.add.reduceat(power, np.searchsorted(hertz, BAND_EDGES_HZ), axis=1)[:, :-1]
    return [np.log(bands).ravel()]


def ridge(task: Task, train: list[dict], test: list[dict]) -> float:
    """The AUC with whichever features do best on `test`, which favours this baseline."""
    areas = []
    labels = [task.classes.index(row["label"]) for row in train]
    for features in zip(*(signal_features(task, row) for row in train + test), strict=True):
        seen, unseen = np.split(np.array(features), [len(train)])
        model = make_pipeline(
            StandardScaler(with_std=not task.by_trial), RidgeClassifierCV(np.logspace(0, 8, 17))
        )
        scores = model.fit(seen, labels).decision_function(unseen)
        areas.append(auc(task, np.c_[-scores, scores] if scores.ndim == 1 else scores, test))
    return max(areas)


def fine_tune(
    folder: Path, task: Task, train: list[dict], test: list[dict], seed: int, pretrained: bool
) -> float:
    """The AUC of the model in `folder`, or of an untrained one of the same shape."""
    set_seed(seed)
    tok = EEGTokenizer.from_pretrained(folder)
    collator = EEGCollator(tok, classes=task.classes)
    if pretrained:
        model = EEGForSequenceClassification.from_pretrained(folder, id2label=collator.id2label)
    else:
        backbone = AutoConfig.from_pretrained(folder).backbone
        model = EEGForSequenceClassification.from_tokenizer(
            tok, backbone, id2label=collator.id2label
        )
    parts = [
        {"params": getattr(model, part).parameters(), "lr": lr}
        for part, lr in LEARNING_RATES.items()
    ]
    with tempfile.TemporaryDirectory() as scratch:
        arguments = TrainingArguments(
            scratch,
            num_train_epochs=EPOCHS,
            per_device_train_batch_size=task.batch_size,
            seed=seed,
            save_strategy="no",
            remove_unused_columns=False,
            dataloader_pin_memory=False,
            disable_tqdm=True,
        )
        trainer = Trainer(
            model, arguments, collator, train, optimizers=(Adam(parts, fused=True), None)
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()
        return auc(task, trainer.predict(test).predictions, test)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", type=Path, help="a pretrained model's folder")
    parser.add_argument("data", type=Path, help="the folder with a folder for each task")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set-aside", action="store_true", help="score the first fold instead")
    args = parser.parse_args()

    mne.set_log_level("error")
    datasets.disable_progress_bars()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tok = EEGTokenizer.from_pretrained(args.model)
    print("| Task | Ridge on the signal | From scratch | Pretrained |\n|---|---|---|---|")
    for name in args.tasks:
        task = TASKS[name]
        rows = tokenize(tok, args.data / name, task)
        splits = [
            ([r for r in rows if r["fold"] != fold], [r for r in rows if r["fold"] == fold])
            for fold in ([0] if args.set_aside else [1, 2])
        ]
        cells = [name, f"{np.mean([ridge(task, *split) for split in splits]):.3f}"]
        for pretrained in (False, True):
            areas = [
                np.mean([fine_tune(args.model, task, *split, seed, pretrained) for split in splits])
                for seed in range(args.seeds)
            ]
            cells.append(f"{np.mean(areas):.3f} ({min(areas):.3f} to {max(areas):.3f})")
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
