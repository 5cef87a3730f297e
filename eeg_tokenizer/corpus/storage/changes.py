"""How the recordings under a root differ from those in its tokenized corpus."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from ...errors import OutputError
from ..listing import Listing
from .folder import CorpusFolder, Item

# More missing recordings than either of these suggests a disk that is not mounted.
MOST_MISSING = 100
MOST_MISSING_SHARE = 0.2


@dataclass
class Changes:
    waiting: list[Item] = field(default_factory=list)  # in no shard, in the listing's order
    # By shard, the recordings whose rows must go: they changed, went or are there twice.
    outdated: dict[Path, set[str]] = field(default_factory=dict)
    damaged: list[Path] = field(default_factory=list)  # shards
    missing: set[str] = field(default_factory=set)  # recordings that are known to be gone
    kept: set[str] = field(default_factory=set)  # recordings that cannot be read now


def find_changes(
    folder: CorpusFolder, root: Path, listing: Listing, items: list[Item], *, drop_missing: bool
) -> Changes:
    """Compare the shards with `items`. Many missing recordings are an error, or else dropped."""
    changes, listed = Changes(), {item.file.key: item for item in items}
    excluded = {file.key for file in listing.excluded}
    recorded: set[str] = set()
    staying: set[str] = set()
    for shard, footer in folder.footers():
        if footer is None:
            changes.damaged.append(shard)
            continue
        for record in footer.recordings:
            key, item = record["path"], listed.get(record["path"])
            recorded.add(key)
            if key in staying or key in excluded:
                changes.outdated.setdefault(shard, set()).add(key)
            elif item and item.is_unchanged_since(record):
                staying.add(key)
            elif (item and not item.stamp.complete) or _is_out_of_reach(key, root, listing):
                staying.add(key)
                changes.kept.add(key)
            else:
                changes.outdated.setdefault(shard, set()).add(key)
    changes.waiting = [item for item in items if item.file.key not in staying]
    changes.missing = recorded - staying - excluded - set(listed)

    if recorded and recorded.isdisjoint(listed) and not folder.was_made_from(root):
        raise OutputError(
            f"{folder.path} holds another corpus than {root}, and its rows would all be "
            "deleted; give the same root as before, or choose a new folder."
        )
    allowed = min(MOST_MISSING, max(1, MOST_MISSING_SHARE * len(recorded)))
    if len(changes.missing) > allowed and not drop_missing:
        raise OutputError(
            f"{len(changes.missing):,} of the {len(recorded):,} recordings in {folder.path} are no "
            f"longer under {root}, such as {min(changes.missing)!r}; check that every disk is "
            "mounted, or give --drop-missing to delete their rows."
        )
    return changes


def _is_out_of_reach(key: str, root: Path, listing: Listing) -> bool:
    """Whether a recording may still be there, though it cannot be read."""
    if listing.is_unknown(key):
        return True
    try:
        (root / key).stat()
    except OSError as error:
        return not isinstance(error, FileNotFoundError | NotADirectoryError)
    return not os.access(root / key, os.R_OK)
