"""What a channel's label says: which electrodes, or which other signal."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...electrodes import NO_ELECTRODE, electrode_id, slot_id

Pair = tuple[int, int]

_PREFIXES = {"EEG", "POL", "RAW", "CH", "CHAN", "CHANNEL"}
_COMMON_REFERENCE = re.compile(
    r"REF\d?|RF|LER?|CLE|AR|AV[EGR]?|AVERAGE|CAR|COM|G[12]|GND|[AM]12|A1A2|M1M2|LM|AA|ORG"
    r"|CS2|EEG|[UMN]V"
)
_BOTH_EARS = re.compile(r"(?<=.)\(?([AM])1 ?[+/&] ?\1?2\)?(/2)?")
_COPY_NUMBER = re.compile(r" \(\d+\)$")
# Sphenoidal, nasopharyngeal, cerebellar and nasion sites, which the 10-05 system lacks.
_UNPLACED = {"SP1", "SP2", "PG1", "PG2", "CB1", "CB2", "NZ"}

# Words match whole. Those that also name intracranial contacts (LOC1, HR1) take no number.
_OTHER_SIGNALS = {
    "ECG": r".*E[CK]G.*|HEART.*|HR|BPM|IBI|RR|PULSE?\w*|PULS\d*",
    "EOG": r".*EOG.*|[LR]OC|LUC|RLC|EYE\w*|[HV]EO[GLRU]?|[LSI]O[12]",
    "EMG": r".*EMG.*|CHIN\w*|SUBMENT\w*|[LR]?LEGS?[LR]?\d*|[LR]AT|TIB\w*|PLM[LR]?|MASSETER\w*",
    "respiration": r"RESP\w*|.*FLOW\d*|THOR\w*|CHEST\d*|ABD\w*|NASAL\w*|SNOR\w*|THERM\w*|CANNULA"
    r"|EFFORT|BREATH\w*|PTAF|CPAP|(ET|TC)?CO2\w*|AIR",
    "oximetry": r"S[AP]O2\w*|OSAT|SAT|PLET\w*|PPG\d*|BVP|OXI\w*|OXY\w*",
    "a marker": r"MARK\w*|MKR?\d?|MRK\d*|EVENTS?\w*|TRIG\w*|TRG\d*|STIM\w*|STI\d*|STATUS|SYNC\w*"
    r"|ANNOT\w*|PHOT\w*|PHO|FLASH|TTL\d*|DIN\d*|DIGITAL\w*|LABELS?|CLASS|TARGET|HYPNO\w*|STAGE",
    "a DC input": r"DC\d*",
    "a sensor": r"GSR\d*|EDA|TEMP|TEMPERATURE\d*|ERGO?\d*|ACC[XYZ]?\d*|ACCEL\w*|GYRO\w*|MOT"
    r"|POS|POSITION|BODY\w*|LIGHT|SOUND|AUDIO|MIC|BATTERY\w*|PRESS\w*|ANALOG\w*|AUX\d*|MISC\d*",
    "a derived measure": r"BURSTS?|SUPPR|AEEG|IMPEDANCE\w*|QUALITY|CQ|EQ|HSI|POW|DELTA|THETA"
    r"|ALPHA|BETA|GAMMA|HEADBANDON|INTERPOLATED|VALIDATION|COUNTER|TIME|TIMESTAMPS?|EPOCH",
    "a dummy": r"\$.*|DUMMY\d*|UNUSED\d*|EMPTY\d*|BLANK\d*",
}
_OTHER_PATTERNS = {name: re.compile(words) for name, words in _OTHER_SIGNALS.items()}
_SPARE_INPUT = re.compile(r"(EXG|EX|BIP)\d+")
_CONTACT = re.compile(r"([A-Z']+)(\d{1,4})")


class Label(NamedTuple):
    words: tuple[str, ...]  # in upper case, without prefix and common reference
    electrodes: Pair | None = None
    other: str = ""  # what it records, if not the brain

    @property
    def is_scalp_site(self) -> bool:
        sites = (word in _UNPLACED or electrode_id(word) for word in self.words)
        return bool(self.words) and all(sites)

    @property
    def is_spare_input(self) -> bool:
        """An amplifier's extra socket, which may hold anything."""
        return bool(self.words and _SPARE_INPUT.fullmatch(self.words[0]))


@lru_cache(maxsize=8192)
def parse_label(label: str) -> Label:
    """Read one label alone. `parse_labels` also weighs the labels around it."""
    text = unicodedata.normalize("NFKC", label).replace("μ", "u").upper().strip()
    text = _BOTH_EARS.sub(" REF", _COPY_NUMBER.sub("", text))
    words = re.findall(r"(?:[^\W_]|[$'])+", text.replace("\u2019", "'"))
    while len(words) > 1 and words[0] in _PREFIXES:
        del words[0]
    if sites := _sites(words):
        ids = [electrode_id(site) or NO_ELECTRODE for site in sites]
        if NO_ELECTRODE in ids:
            return Label(sites)
        return Label(sites, (ids[0], ids[-1] if ids[-1] != ids[0] else NO_ELECTRODE))
    if len(words) > 1 and words[-1] in ("REF", "LE"):
        del words[-1]
    return Label(tuple(words), other=_other_signal(words))


def parse_labels(labels: Sequence[str]) -> list[Label]:
    """Read a recording's labels, where A1, C3 or LO1 may only be numbered contacts of a row."""
    parsed = [parse_label(label) for label in labels]
    rows = _numbered_rows([word for label in parsed if not label.other for word in label.words])

    def is_contact(label: Label) -> bool:
        in_rows = [w[-1].isdigit() and w.rstrip("0123456789") in rows for w in label.words]
        return any(in_rows) if label.electrodes else bool(label.other) and all(in_rows)

    return [
        Label((" ".join(("#", *label.words)),)) if is_contact(label) else label for label in parsed
    ]


def electrode_ids(names: Sequence[str], known: Sequence[Pair | None]) -> np.ndarray:
    """(channels, 2) ids. Unknown electrodes take slots in the natural order of their names."""
    unknown = sorted((n for n, pair in zip(names, known, strict=True) if not pair), key=_natural)
    slots = {name: (slot_id(number), NO_ELECTRODE) for number, name in enumerate(unknown)}
    return np.array([pair or slots[name] for name, pair in zip(names, known, strict=True)])


def unique_names(labels: Sequence[str]) -> list[str]:
    """The labels, with a number after each repeat, and a name for each blank one."""
    taken, seen, names = set(labels), Counter[str](), []
    for index, label in enumerate(labels):
        name = base = label if label.strip() else f"ch{index + 1}"
        seen[base] += 1
        if seen[base] > 1 or (base != label and base in taken):
            copy = max(seen[base], 2)
            while (name := f"{base} ({copy})") in taken:
                copy += 1
        taken.add(name)
        names.append(name)
    return names


def _sites(words: list[str]) -> tuple[str, ...]:
    """The one or two scalp sites that the words name, if they name nothing else."""
    if words and (words[0].isdigit() or re.fullmatch(r"CH\d+", words[0])):
        words = words[1:]  # the input's number
    if not words:
        return ()
    sites = _split_sites(words[0].removeprefix("EEG"))
    for word in words[1:] if sites else ():
        if _is_site(word):
            sites += (word,)
        elif not (_COMMON_REFERENCE.fullmatch(word) or word.isdigit()):  # MNE numbers repeats
            return ()
    return sites if len(sites) <= 2 else ()


def _split_sites(word: str) -> tuple[str, ...]:
    """The sites in a word that may run two together, as C3M2 and FP1REF do."""
    if _is_site(word):
        return (word,)
    for cut in range(2, min(len(word) - 1, 7)):
        first, rest = word[:cut], word[cut:]
        if _is_site(first) and (_is_site(rest) or _COMMON_REFERENCE.fullmatch(rest)):
            return (first, rest) if _is_site(rest) else (first,)
    return ()


def _is_site(word: str) -> bool:
    return word in _UNPLACED or electrode_id(word) is not None


def _other_signal(words: list[str]) -> str:
    if words in (["GND"], ["GROUND"], ["NOT", "USED"], ["N", "A"], ["NONE"]):
        return "a dummy"
    if re.fullmatch(r"E[12] ?([AM][12]|FPZ)", " ".join(words)):  # as sleep scoring names the eyes
        return "EOG"
    for word in words:
        for name, pattern in _OTHER_PATTERNS.items():
            if pattern.fullmatch(word):
                return name
    return ""


def _numbered_rows(words: list[str]) -> set[str]:
    """The letters that name a row of contacts, as on depth electrodes and BioSemi caps."""
    numbers = defaultdict(set)
    for word in words:
        if contact := _CONTACT.fullmatch(word):
            numbers[contact[1]].add(int(contact[2]))
    runs = {row for row, found in numbers.items() if any({n + 1, n + 2} <= found for n in found)}
    foreign = {row for row in runs if not all(_is_site(f"{row}{n}") for n in numbers[row])}
    has_midline = any(word.endswith("Z") and _is_site(word) for word in words)
    if has_midline:  # a scalp cap, so only rows that cannot be part of one
        return {row for row in foreign if f"{row}Z" not in words}
    return runs if foreign - {"X", "EXG", "BIP"} else foreign


def _natural(name: str) -> tuple[list[tuple[int, str]], str]:
    parts = re.split(r"([0-9]+)", name.casefold())
    digits = [part.lstrip("0") for part in parts]
    return [(len(digits[n]), digits[n]) if n % 2 else (0, p) for n, p in enumerate(parts)], name
