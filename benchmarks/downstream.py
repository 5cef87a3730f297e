"""What checkpoints cost a classifier on band powers, in four small tasks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from comparing import Bench, print_table

from eeg_tokenizer.evaluation.clips import Clip
from eeg_tokenizer.evaluation.downstream import PROTOCOLS
from eeg_tokenizer.evaluation.methods import Checkpoint
from eeg_tokenizer.evaluation.summary import with_interval
from eeg_tokenizer.simulation import TEN_TWENTY

EYES_CHANNELS = ["Fp1.", "Fp2.", "C3..", "C4..", "P3..", "Pz..", "P4..", "O1..", "Oz..", "O2.."]
MOTOR_CHANNELS = [name.ljust(4, ".") for name in TEN_TWENTY]
SSVEP = {"events": ["rest", "13Hz", "17Hz", "21Hz"], "event_window": (1.0, 5.0)}
IMAGERY = {"events": ["T1", "T2"], "event_window": (0.5, 4.0)}
HEAD = ["Checkpoint", "Depth", "Loss, transferred", "Loss, retrained", "Under one point from depth"]


def eyes(bench: Bench) -> list[Clip]:
    clips = bench.clips("test/eegmmidb", 60, picks=EYES_CHANNELS)
    return [replace(c, label="open" if c.path.endswith("R01.edf") else "closed") for c in clips]


def seizures(bench: Bench) -> Iterator[Clip]:
    """Bonn's segments are filed as channels, and do not name their patients."""
    for name in "SNF":
        (clip,) = bench.clips(f"test/bonn_{name}")
        for index, segment in enumerate(clip.ch_names):
            rows = {key: getattr(clip, key)[[index]] for key in ("signal", "absent", "positions")}
            label = "seizure" if name == "S" else "between seizures"
            yield replace(clip, path=segment, ch_names=[segment], subject=None, label=label, **rows)


def report(bench: Bench, title: str, clips: list[Clip], **options: Any) -> None:
    rows = []
    for name, tokenizer in bench.tokenizers.items():
        entry = bench.measure(title, Checkpoint(name, tokenizer), clips, **options)
        row = next(row for row in entry["results"] if row["depth"] == entry["featured_depth"])
        losses = (with_interval(row["downstream"][protocol], "loss") for protocol in PROTOCOLS)
        depths = " / ".join(str(entry["under_one_point_from"][p] or "none") for p in PROTOCOLS)
        rows.append([name, row["depth"], *losses, depths])
    task = entry["downstream"]
    print_table(
        f"{title}: {sum(task['examples'].values())} examples, split by {task['groups']} "
        f"{task['split_by']}s; {with_interval(task, 'accuracy')}% on originals",
        HEAD,
        rows,
    )


def main() -> None:
    bench = Bench(__doc__)
    report(bench, "Eyes open against closed", eyes(bench))
    report(bench, "Bonn S against N and F", list(seizures(bench)))
    report(bench, "SSVEP", bench.clips("test/ssvep", events=SSVEP["events"]), **SSVEP)
    imagery = bench.clips("tasks/motor_imagery", events=IMAGERY["events"], picks=MOTOR_CHANNELS)
    report(bench, "Left against right fist, imagined", imagery, **IMAGERY)


if __name__ == "__main__":
    main()
