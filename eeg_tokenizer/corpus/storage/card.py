"""The files that describe a tokenized corpus: its card, and its lists of recordings.

The card's front matter tells `load_dataset` where the splits are.
"""

import json
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from ...files import atomic_file
from ...hub import CARD_FILE, bundled_maker
from ..listing import Listing
from .folder import DATA_FOLDER, DEFAULT_SPLIT, RECORDINGS_FILE, SKIPPED_FILE, CorpusFolder, Item
from .report import Report, gather_report

_EXCLUDED = "Its subject is excluded."


def write_report(folder: CorpusFolder, listing: Listing, items: list[Item]) -> Report:
    """Bring the card and the lists of recordings up to date with the shards."""
    card, lists = folder.path / CARD_FILE, (RECORDINGS_FILE, SKIPPED_FILE)
    # Jobs that end together overwrite each other's files, so each looks again after writing.
    while True:
        before = _finished_files(folder)
        report = gather_report(folder, listing, items)
        complete = card.exists() and all((folder.path / name).exists() for name in lists)
        if complete and report.contents.encode() in card.read_bytes():
            return report
        skipped = report.skipped | {file.key: _EXCLUDED for file in listing.excluded}
        reasons = ({"path": path, "reason": reason} for path, reason in sorted(skipped.items()))
        _write_lines(folder.path / SKIPPED_FILE, reasons)
        _write_lines(folder.path / RECORDINGS_FILE, _recordings(folder))
        with atomic_file(card) as scratch:
            scratch.write_text(_card_text(folder.settings, report), "utf-8")
        if _finished_files(folder) == before:
            return report


def _finished_files(folder: CorpusFolder) -> list[Path]:
    return folder.shards() + sorted(folder.work.glob("*.failed"))


def _recordings(folder: CorpusFolder) -> Iterator[dict[str, object]]:
    for shard, footer in folder.footers():
        for record in footer.recordings if footer else ():
            facts = {name: value for name, value in record.items() if not name.startswith("stamp")}
            yield facts | {"shard": shard.relative_to(folder.path).as_posix()}


def _write_lines(path: Path, records: Iterable[object]) -> None:
    with atomic_file(path) as scratch, scratch.open("w") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)


def _card_text(settings: Mapping[str, Any], report: Report) -> str:
    splits = sorted(report.rows, key=lambda split: (split != DEFAULT_SPLIT, split))
    config = {
        "config_name": "default",
        # `load_dataset` caches a folder under these lines, so they must change with the rows.
        "description": f"contents {report.contents}",
        "data_files": [
            {"split": split, "path": f"{DATA_FOLDER}/{split}-*.parquet"}
            for split in splits or [DEFAULT_SPLIT]
        ],
    }
    front = yaml.safe_dump({"tags": ["eeg", "eeg-tokenizer"], "configs": [config]}, sort_keys=False)
    state = f"Unfinished: {report.waiting:,} recordings are still to come.\n\n"
    kind = (
        "trials" if "events" in settings else f"windows of up to {settings['window_seconds']:g} s"
    )
    rows = "\n".join(f"| {split} | {report.rows[split]:,} |" for split in splits)
    codebooks = "\n".join(
        f"| {number} | {used:.1%} | {entropy:.2f} |"
        for number, (used, entropy) in enumerate(report.codebooks())
    )
    return f"""---
{front}---

# Tokenized EEG

{state if report.waiting else ""}\
{report.seconds / 3600:,.2f} hours from {report.recordings:,} recordings, in {kind}. \
`{RECORDINGS_FILE}` lists them, with the channels left out of each. \
`{SKIPPED_FILE}` gives the reasons for {len(report.skipped):,} skipped and \
{report.excluded:,} excluded recordings.

**These tokens decode back to EEG.** The terms of the source recordings apply to them.

| Split | Rows |
|---|---|
{rows}

## Use

```python
from datasets import load_dataset
from eeg_tokenizer import EEGTokenizer

windows = load_dataset("this/folder", split="{(splits or [DEFAULT_SPLIT])[0]}")
tok = EEGTokenizer.from_pretrained("{bundled_maker(settings["fingerprint"]) or "your/checkpoint"}")
raw = tok.decode(windows[0])
```

`load_dataset` keeps a larger copy of the rows in its cache. `streaming=True` makes none.

## Settings

The rows have format version {settings["format_version"]}. Only the tokenizer with fingerprint \
`{settings["fingerprint"]}` decodes them.

{textwrap.indent(json.dumps(settings, indent=2), "    ")}

## Codebooks

| Codebook | Entries in use | Entropy in bits |
|---|---|---|
{codebooks}
"""
