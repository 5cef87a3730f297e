"""Pretrain a small GPT on 19 channels of EEG, and let it continue recordings of other subjects."""

import argparse
from pathlib import Path

import mne
import numpy as np
import torch
from datasets import Dataset, concatenate_datasets
from matplotlib.figure import Figure
from scipy.signal import welch
from transformers import LlamaConfig, Trainer, TrainingArguments, set_seed

from eeg_tokenizer import EEGTokenizer, EEGTokenizerError
from eeg_tokenizer.corpus import list_recordings
from eeg_tokenizer.modeling import EEGCollator, EEGForCausalLM, EEGForMaskedLM
from eeg_tokenizer.simulation import TEN_TWENTY, simulate_eeg

BANDS_HZ = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 40)}
BACKBONE = LlamaConfig(
    hidden_size=64, intermediate_size=128, num_hidden_layers=2, num_attention_heads=4
)


def simulate(folder: Path, subjects: int, seconds: int) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    info = mne.create_info(list(TEN_TWENTY), 128, "eeg")
    for subject in range(subjects):
        microvolts = simulate_eeg(seconds, 128, eyes_closed=subject % 2 == 0, seed=subject)
        raw = mne.io.RawArray(1e-6 * microvolts, info)
        raw.export(folder / f"subject{subject:02}.edf", overwrite=True)
    return folder


def subject_of(file: dict) -> str:
    return file["subject"] or file["path"]


def split(folder: Path, held_out: list[Path] | None) -> tuple[Dataset, Dataset]:
    """Recordings to train on and to test on: by default, those of every fifth subject."""
    files = list_recordings(folder)
    if held_out:
        test = concatenate_datasets([list_recordings(other) for other in held_out])
    else:
        fifth = set(sorted(set(map(subject_of, files)))[::5])
        test = files.filter(lambda file: subject_of(file) in fifth)
    unseen = set(map(subject_of, test))
    return files.filter(lambda file: subject_of(file) not in unseen), test


def tokenize(tok: EEGTokenizer, files: Dataset, seconds: int) -> list[dict]:
    """Windows in which all 19 channels were recorded, without the scraps at the ends."""
    rows = files.map(tok.map_function(seconds, montage="10-20"), batched=True)
    rows = [row for row in rows if row["duration"] >= seconds / 4 and not row["interpolated"]]
    if not rows:
        raise SystemExit("Too few subjects have all 19 channels of the 10-20 system; give more.")
    return rows


def pretrain(
    tok: EEGTokenizer, rows: list[dict], steps: int, output: Path, mask: str | None
) -> EEGForCausalLM | EEGForMaskedLM:
    model = (EEGForMaskedLM if mask else EEGForCausalLM).from_tokenizer(tok, BACKBONE)
    arguments = TrainingArguments(
        output,
        max_steps=steps,
        per_device_train_batch_size=1,
        learning_rate=6e-3,
        warmup_steps=steps // 20,
        weight_decay=0.1,
        save_strategy="no",
        remove_unused_columns=False,
        dataloader_pin_memory=False,
    )
    trainer = Trainer(model, arguments, EEGCollator(tok, mask=mask), rows)
    trainer.train()
    trainer.save_model()  # and the tokenizer with it
    return model.cpu().eval()


@torch.no_grad()
def report_bits(tok: EEGTokenizer, model: EEGForCausalLM, train: list, test: list) -> None:
    """Print the bits a token that the test windows cost the GPT and a unigram model."""
    seen = np.concatenate([row["codes"] for row in train], axis=-1).swapaxes(0, 1)
    counts = np.array(
        [np.bincount(c.ravel(), minlength=tok.codec.config.codebook_size) for c in seen]
    )
    unigram = torch.tensor(counts + 1.0).log()
    costs = []
    for row in test:
        codes = torch.tensor(row["codes"]).permute(2, 0, 1)[..., None]  # as the logits are
        logits = model(**tok(row, return_tensors="pt")).logits[0]
        both = [x.log_softmax(-1).expand_as(logits).gather(-1, codes) for x in (unigram, logits)]
        costs.append(torch.cat(both, dim=-1).flatten(0, 1))
    bits = -torch.cat(costs).mean(dim=0).numpy() / np.log(2)
    is_envelope = np.isin(range(len(bits)), tok.codec.config.envelope_codebooks)
    table = {**dict(enumerate(bits)), "envelope": bits[is_envelope], "waveform": bits[~is_envelope]}
    print(f"\nBits per token on {len(test)} held-out windows, after training on {len(train)}")
    print("codebook  unigram     GPT   saved")
    for name, values in table.items():
        before, after = values.reshape(-1, 2).mean(axis=0)
        print(f"{name:>8} {before:8.2f} {after:7.2f} {before - after:7.2f}")


def continue_windows(tok: EEGTokenizer, model: EEGForCausalLM, rows: list) -> dict[str, dict]:
    """Microvolts of each window's first half, of what the GPT adds, and of what came next."""
    frames = min(len(row["codes"][0][0]) for row in rows) // 2
    whole = tok(rows, padding=True, return_tensors="pt")
    length = int((whole["time_ids"][0] == frames).nonzero()[0])
    prompts = whole["input_ids"][:, :length]
    generated = model.generate(prompts, max_new_frames=frames, temperature=0.85)
    windows = {}
    for row, ids, real_ids in zip(rows, generated, whole["input_ids"], strict=True):
        first, second = np.split(tok.decode(ids).get_data(units="uV"), 2, axis=1)
        real = tok.decode(real_ids).get_data(units="uV")[:, first.shape[1] : 2 * first.shape[1]]
        windows[Path(row["path"]).stem] = {"Prompt": first, "GPT": second, "Real": real}
    return windows


def spectrum(signal: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
    hertz, power = welch(signal, rate, nperseg=2 * rate)
    return hertz, power.mean(axis=0)


def report_continuations(windows: dict[str, dict], rate: int) -> None:
    """Print how each continuation's band powers and channel correlations match its prompt's."""
    print("\nChange in dB from the prompt, and how alike the correlations between channels are")
    print(f"{'':21}", *(f"{name:>7}" for name in (*BANDS_HZ, "pattern")))
    for name, signals in windows.items():
        levels, pairs = {}, {}
        for part, signal in signals.items():
            hertz, power = spectrum(signal, rate)
            bands = [power[(hertz >= low) & (hertz < high)] for low, high in BANDS_HZ.values()]
            levels[part] = 10 * np.log10([band.mean() for band in bands])
            pairs[part] = np.corrcoef(signal)[np.triu_indices(len(signal), 1)]
        for part in ("GPT", "Real"):
            changes = (f"{change:+7.1f}" for change in levels[part] - levels["Prompt"])
            pattern = np.corrcoef(pairs[part], pairs["Prompt"])[0, 1]
            print(f"{name:16.16} {part:4}", *changes, f"{pattern:7.2f}")


def plot_continuations(windows: dict[str, dict], rate: int) -> Figure:
    figure = Figure(figsize=(12, 2.2 * len(windows)), layout="constrained")
    grid = figure.subplots(len(windows), 4, width_ratios=(5, 1.6, 1.3, 1.3), squeeze=False)
    shown = ["Fp1", "F3", "C3", "P3", "O1"]
    for (name, signals), (traces, spectra, *matrices) in zip(windows.items(), grid, strict=True):
        offsets = -5 * signals["Prompt"].std() * np.arange(len(shown))
        for part, colour, matrix in zip(signals, ("#222222", "#d55e00"), matrices, strict=False):
            signal = signals[part]
            times = (np.arange(signal.shape[1]) - signal.shape[1] * (part == "Prompt")) / rate
            rows = signal[[TEN_TWENTY.index(channel) for channel in shown]]
            traces.plot(times, rows.T + offsets, color=colour, linewidth=0.6)
            hertz, power = spectrum(signal, rate)
            spectra.semilogy(hertz[hertz < 40], power[hertz < 40], color=colour, label=part)
            matrix.imshow(np.corrcoef(signal), vmin=-1, vmax=1, cmap="RdBu_r")
            matrix.set(title=part, xlabel="Correlations", xticks=[], yticks=[])
        traces.set_title(name, loc="left", parse_math=False)
        traces.set(xlim=(-5, 5), yticks=offsets, yticklabels=shown)
        spectra.set(ylabel="µV²/Hz")
    traces.set_xlabel("Seconds from the end of the prompt")
    spectra.set_xlabel("Hz")
    spectra.legend(frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="recordings; by default, simulated")
    parser.add_argument("-o", "--output", type=Path, default=Path("eeg-gpt"))
    parser.add_argument("--held-out", nargs="+", type=Path, help="folders of other subjects")
    parser.add_argument("--num-codebooks", type=int, default=16)
    parser.add_argument("--steps", type=int, default=2500)
    parser.add_argument("--mask", choices=["channel", "frame"], help="train a masked model instead")
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    args = parser.parse_args()

    set_seed(0)
    mne.set_log_level("error")
    tok = EEGTokenizer.from_pretrained("banded-v1", num_codebooks=args.num_codebooks)
    subjects, seconds, steps = (2, 4, 10) if args.quick else (60, 30, args.steps)
    folder = args.folder or simulate(args.output / "simulated", subjects, 2 * seconds)
    train, test = (tokenize(tok, files, seconds) for files in split(folder, args.held_out))
    model = pretrain(tok, train, steps, args.output, args.mask)
    if args.mask:  # such a model cannot continue a recording
        print(f"The model and its tokenizer are in {args.output}")
        return
    report_bits(tok, model, train, test)

    windows = continue_windows(tok, model, [row for row in test if row["start"] == 0])
    rate = tok.codec.config.sampling_rate
    report_continuations(windows, rate)
    four = dict(list(windows.items())[:: -(-len(windows) // 4)])
    plot_continuations(four, rate).savefig(args.output / "continuation.png")
    print(f"\nThe model, its tokenizer and continuation.png are in {args.output}")


if __name__ == "__main__":
    try:
        main()
    except EEGTokenizerError as error:
        raise SystemExit(error) from None
