"""What labels say together: a prefix that they share, and rows of numbered contacts."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from functools import lru_cache

from .labels import Label, is_rim_site, is_site, parse_label

# Rows that only count an amplifier's inputs, and so tell nothing of where the electrodes lie.
SPARE_ROWS = {"X", "EXG", "EX", "BIP"}
INPUT_ROWS = {"", "E", "EEG", "CH", "CHAN", "CHANNEL", "IN", "INPUT", "NA", *SPARE_ROWS}
INPUT_ROWS |= {"ADC", "BP", "EXT", "EXTERNAL", "POLY", "SENSOR", "SPARE"}

_NUMBERED = re.compile(r"(?:^| )([A-Z']*) ?(\d{1,4})(?= |$)")  # LA1, LA 1 or 1
_ALSO_BRAIN_REGIONS = {"ACC", "PPG", "MK", "TIB", "STI"}  # whole rows that read as other signals
_FIRST_FAR_NUMBER = 20
_FEWEST_DEPTH_CONTACTS = 6
_FEWEST_SITES_OF_A_CAP = 6


def parse_labels(names: Sequence[str], intracranial: Collection[int] = ()) -> list[Label]:
    """Read a recording's labels, where A1, C3 or LO1 may only be numbered contacts of a row.

    `intracranial` holds the indices of channels whose type says that they are such contacts.
    """
    labels = _without_shared_words([parse_label(name) for name in names])
    rows = _contact_rows([label for n, label in enumerate(labels) if n not in intracranial])
    for index, label in enumerate(labels):
        own = [row for row, _ in numbered_words(label)]
        found = own if index in intracranial else [row for row in own if row in rows]
        # LO1 may be a contact, but `EEG1 Off` is no part of the row EEG1 to EEG3.
        only_contacts = found == own and not _NUMBERED.sub("", " ".join(label.words))
        if found and (only_contacts or not label.other):
            labels[index] = Label(label.words, says_brain=label.says_brain, row=found[0])
    return labels


@lru_cache(maxsize=8192)
def numbered_words(label: Label) -> tuple[tuple[str, int], ...]:
    """The letters and the number of each word such as LA1."""
    found = _NUMBERED.findall(" ".join(label.words))
    # After the first word, a bare number counts copies or names the amplifier.
    return tuple((row, int(number)) for n, (row, number) in enumerate(found) if row or not n)


def _without_shared_words(labels: list[Label]) -> list[Label]:
    """Find the sites in labels such as `Cap_F3` and `Cap_F4`, or `F3_raw` and `F4_raw`."""
    readings = [_site_within(label) for label in labels]
    shared = Counter(extra for extra, _ in filter(None, readings))
    plain = {label.words for label in labels if label.is_scalp_site}
    return [
        found[1] if found and shared[found[0]] > 1 and found[1].words not in plain else label
        for label, found in zip(labels, readings, strict=True)
    ]


def _site_within(label: Label) -> tuple[tuple[str, ...], Label] | None:
    """The words that stand around one or two sites, and the label of those sites alone."""
    if label.is_scalp_site or label.other:
        return None
    places = [n for n, word in enumerate(label.words) if parse_label(word).is_scalp_site]
    if not places:
        return None
    site = parse_label(" ".join(label.words[places[0] : places[-1] + 1]))
    extra = (*label.words[: places[0]], "", *label.words[places[-1] + 1 :])
    return (extra, site) if site.is_scalp_site else None


def _contact_rows(labels: list[Label]) -> set[str]:
    """The letters of each row of contacts, as on depth electrodes and BioSemi caps."""
    numbers = defaultdict(set)
    unexplained = set()  # rows with a member that does not read as another signal
    for label in labels:
        for row, number in numbered_words(label):
            numbers[row].add(number)
            word = f"{row}{number}"
            if not (parse_label(word) if word in label.words else label).other:
                unexplained.add(row)
    for row, found in numbers.items():  # Natus calls its unused inputs C100 and so on, beside C3
        low = {number for number in found if number < _FIRST_FAR_NUMBER}
        if low and all(is_site(f"{row}{number}") for number in low):
            numbers[row] = low
    runs = {row for row, found in numbers.items() if _has_run(found, 3)}
    names = {row: [f"{row}{number}" for number in numbers[row]] for row in runs}
    # Sites outside any run, such as Fp1 and Cz, show that there are scalp electrodes.
    lone_sites = {
        word
        for label in labels
        for word in label.words
        if label.is_scalp_site and word.rstrip("0123456789") not in runs
    }
    midline = {word for word in lone_sites if word.endswith("Z")}
    is_cap = len(lone_sites) >= _FEWEST_SITES_OF_A_CAP
    is_dense_cap = bool(midline & {"AFZ", "FCZ", "CPZ", "POZ"})

    def is_on_scalp(word: str) -> bool:
        return is_site(word) and (is_cap or is_dense_cap or not is_rim_site(word))

    scalp_rows = {row for row in runs & unexplained if all(map(is_on_scalp, names[row]))}
    rows = (runs & unexplained) - scalp_rows
    named = rows - INPUT_ROWS
    for row in runs - unexplained:  # ACC1 to ACC3 alone are an accelerometer's axes
        could_be_region = row in _ALSO_BRAIN_REGIONS or not parse_label(f"{row}1").other
        if could_be_region and (named or (_has_run(numbers[row], 4) and not lone_sites)):
            rows.add(row)
    contacts = sum(len(numbers[row]) for row in named)
    if is_dense_cap or contacts < (_FEWEST_DEPTH_CONTACTS if midline else 1):
        return rows
    # Beside depth electrodes, P1 to P10 is one more of them, but a cap may have T1 to T6 and F7 up.
    if is_cap:
        counted_from_one = {row for row in scalp_rows if {1, 2, 3} <= numbers[row]}
        return rows | {row for row in counted_from_one if row != "T" or max(numbers[row]) > 6}
    return rows | scalp_rows


def _has_run(numbers: set[int], length: int) -> bool:
    return any(numbers.issuperset(range(first, first + length)) for first in numbers)
