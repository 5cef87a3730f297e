"""The data set card, whose front matter tells `load_dataset` where the splits are."""

import json
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import yaml

from ...hub import bundled_maker
from .folder import DATA_FOLDER, DEFAULT_SPLIT, RECORDINGS_FILE, SKIPPED_FILE

if TYPE_CHECKING:
    from .report import Report


def dataset_card(settings: Mapping[str, Any], report: "Report") -> str:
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
    rows = "\n".join(f"| {split} | {report.rows[split]:,} |" for split in splits)
    codebooks = "\n".join(
        f"| {number} | {used:.1%} | {entropy:.2f} |"
        for number, (used, entropy) in enumerate(report.codebooks())
    )
    return f"""---
{front}---

# Tokenized EEG

{state if report.waiting else ""}\
{report.seconds / 3600:,.2f} hours from {report.recordings:,} recordings, in windows of up to \
{settings["window_seconds"]:g} s. `{RECORDINGS_FILE}` lists them, with the channels left out of \
each. `{SKIPPED_FILE}` gives the reasons for {len(report.skipped):,} skipped and \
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

## Settings

The rows have format version {settings["format_version"]}. Only the tokenizer with fingerprint \
`{settings["fingerprint"]}` decodes them.

{textwrap.indent(json.dumps(settings, indent=2), "    ")}

## Codebooks

| Codebook | Entries in use | Entropy in bits |
|---|---|---|
{codebooks}
"""
