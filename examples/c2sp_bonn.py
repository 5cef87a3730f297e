"""Train C2SP-Net on the Bonn EEG at ratios from 1/2 to 1/16, beside random sensing matrices.

For each ratio and matrix, the training settings are chosen on a quarter of the training segments.
Models are then trained on all of those with several seeds, and scored on the test segments.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import torch
from scipy.linalg import matmul_toeplitz

from eeg_tokenizer import EEGTokenizer
from eeg_tokenizer.codecs.c2sp import C2SPConfig, C2SPNet, train_jointly
from eeg_tokenizer.simulation import simulate_eeg

RATE = 176  # Bonn has 173.61 Hz; at this rate a window divides by 16
CLASS_OF_SET = {"Z": 0, "O": 0, "N": 1, "F": 1, "S": 2}  # healthy, between seizures, seizure
MATRICES = {
    "learned": {},
    "learned-binary": {"binary": True},
    "gaussian": {"learn_matrix": False},
    "rademacher": {"learn_matrix": False, "binary": True},
}
SEARCH = [
    {"learning_rate": rate, "reconstruction_weight": weight}
    for rate, weight in product((3e-3, 2e-2), (1, 0))
]


class Segments(NamedTuple):
    signals: np.ndarray  # (segments, 1, samples) in microvolts
    labels: np.ndarray

    def split(self, every: int) -> tuple["Segments", "Segments"]:
        """The segments to train on, and those held out: one in `every`."""
        held = np.arange(len(self.labels)) % every == 0
        signals, labels = self
        return Segments(signals[~held], labels[~held]), Segments(signals[held], labels[held])

    def windows(self, size: int) -> "Segments":
        """Each segment's whole windows of `size` samples."""
        count = self.signals.shape[-1] // size
        windows = self.signals[..., : count * size].reshape(-1, 1, size)
        return Segments(windows, self.labels.repeat(count))


def read_bonn(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """(segments, 1, samples) in microvolts and their classes, from an EDF for each set."""
    signals, labels = [], []
    for name, label in CLASS_OF_SET.items():
        if (path := next(folder.rglob(f"{name}.edf"), None)) is None:
            raise SystemExit(f"{folder} has no {name}.edf; give the folder of the five Bonn sets.")
        raw = mne.io.read_raw_edf(path, preload=True).resample(RATE)
        signals += list(1e6 * raw.get_data())
        labels += [label] * len(raw.ch_names)
    return np.array(signals)[:, None], np.array(labels)


def simulate() -> tuple[np.ndarray, np.ndarray]:
    """The back of the head of twenty people, with eyes open (0) or closed (1)."""
    labels = np.arange(20) % 2
    people = [simulate_eeg(8, RATE, eyes_closed=bool(n % 2), seed=n) for n in range(len(labels))]
    return np.array(people)[:, -1:], labels


def correlation(originals: np.ndarray, decoded: np.ndarray) -> float:
    """The mean over (windows, samples)."""
    return float(
        np.mean([np.corrcoef(x, y)[0, 1] for x, y in zip(originals, decoded, strict=True)])
    )


def decode_linearly(codec: C2SPNet, measurements: np.ndarray, training: np.ndarray) -> np.ndarray:
    """The best linear guess at the windows, given the mean spectrum of the training signals.

    A convolution cannot undo a random matrix, so this is the fairer test of one.
    """
    power = np.abs(np.fft.rfft(training / training.std(axis=-1, keepdims=True))) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=(0, 1)))[: codec.config.window_samples]
    matrix = codec.sensing_matrix().astype(float)
    with_signal = matmul_toeplitz(autocovariance, matrix.T).T
    measured = with_signal @ matrix.T
    noise = 1e-3 * np.diag(np.diag(measured))  # of the quantizer
    return np.linalg.solve(measured + noise, measurements.T).T @ with_signal


def fit(config: C2SPConfig, training: Segments, steps: int, seed: int, settings: dict) -> C2SPNet:
    torch.manual_seed(seed)
    codec = C2SPNet(config)
    train_jointly(
        codec, *training, steps=steps, batch_size=16, seed=seed, progress=False, **settings
    )
    return codec


def accuracy(codec: C2SPNet, held_out: Segments) -> float:
    """The share of windows whose class is told rightly from their tokens."""
    windows, labels = held_out.windows(codec.config.window_samples)
    measurements = codec.dequantize(codec.encode(windows).codes)
    guesses = codec.predict(measurements[:, None]).argmax(dim=-1).flatten()
    return float((guesses.numpy() == labels).mean())


def correlations(codec: C2SPNet, test: Segments, training: Segments) -> tuple[float, float]:
    """Of the windows with their reconstruction: by the network, and by the linear decoder."""
    windows = test.windows(codec.config.window_samples).signals
    codes = codec.encode(windows).codes
    network = codec.decode(codes).signal[:, 0].numpy()
    linear = decode_linearly(codec, codec.dequantize(codes).numpy(), training.signals)
    return correlation(windows[:, 0], network), correlation(windows[:, 0], linear)


def search(config: C2SPConfig, training: Segments, steps: int) -> dict:
    """The settings that classify best. No test segment is seen."""
    fitting, validation = training.split(4)
    return max(SEARCH, key=lambda one: accuracy(fit(config, fitting, steps, 0, one), validation))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "data", nargs="?", type=Path, help="holds Z.edf, O.edf, N.edf, F.edf, S.edf"
    )
    source.add_argument("--quick", action="store_true", help="a few seconds, on simulated EEG")
    parser.add_argument("--steps", type=int, help="for each model; 200, or 20 with --quick")
    parser.add_argument("--window-seconds", type=int, help="20, or 2 with --quick")
    parser.add_argument("--seeds", type=int, help="3, or 1 with --quick")
    parser.add_argument("--ratios", type=int, nargs="+", help="values of 1 / r; 2 4 8 16")
    parser.add_argument("--matrices", nargs="+", choices=MATRICES, default=list(MATRICES))
    parser.add_argument("-o", "--output", type=Path, help="a folder for checkpoints and matrices")
    if parser.parse_args().quick:
        parser.set_defaults(steps=20, window_seconds=2, seeds=1, ratios=[8])
    else:
        parser.set_defaults(steps=200, window_seconds=20, seeds=3, ratios=[2, 4, 8, 16])
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    mne.set_log_level("error")
    signals, labels = simulate() if arguments.quick else read_bonn(arguments.data)
    training, test = Segments(signals - signals.mean(axis=-1, keepdims=True), labels).split(5)

    print("| r | Matrix | Accuracy | Correlation | With a linear decoder | Seeds | Rate, λ |")
    print("|---|---|--:|--:|--:|---|---|")
    for compression, name in product(arguments.ratios, arguments.matrices):
        config = C2SPConfig(
            sampling_rate=RATE,
            window_seconds=arguments.window_seconds,
            compression=compression,
            num_classes=len(set(labels)),
            width=8,
            **MATRICES[name],
        )
        steps, seeds = arguments.steps, range(arguments.seeds)
        settings = SEARCH[0] if arguments.quick else search(config, training, steps)
        codecs = [fit(config, training, steps, seed, settings) for seed in seeds]
        accuracies = [accuracy(codec, test) for codec in codecs]
        network, linear = np.mean([correlations(codec, test, training) for codec in codecs], axis=0)
        cells = [
            f"1/{compression}",
            name,
            f"{np.mean(accuracies):.1%}",
            f"{network:.2f}" if settings["reconstruction_weight"] else "not trained",
            f"{linear:.2f}",
            ", ".join(f"{one:.0%}" for one in accuracies),
            ", ".join(map(str, settings.values())),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        if arguments.output:
            folder = arguments.output / f"{name}-{compression}x"
            EEGTokenizer(codecs[0]).save_pretrained(folder)
            codecs[0].export_matrix(folder / "matrix.csv")


if __name__ == "__main__":
    main()
