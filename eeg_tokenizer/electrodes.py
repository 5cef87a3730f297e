"""The electrode vocabulary: names, ids and positions.

A channel is a pair of ids, (electrode, reference), whose reference is `NO_ELECTRODE` unless the
channel is bipolar. Stored tokens and trained models rely on these ids, so they never change.
`electrodes.tsv` lists the 10-05 system with its positions on the Colin27 head (Oostenveld and
Praamstra 2001), in metres in MNE's head frame.
"""

from pathlib import Path

import numpy as np

_ROWS = [
    line.split("\t")
    for line in Path(__file__).with_name("electrodes.tsv").read_text("ascii").splitlines()[1:]
]

NO_ELECTRODE = 0
FIRST_SLOT = 1 + len(_ROWS)  # ids from here on are numbered slots, for unknown electrodes
NUM_SLOTS = 1024
NAMES = ("none", *(row[0] for row in _ROWS), *(f"ch{n + 1}" for n in range(NUM_SLOTS)))
NUM_ELECTRODES = len(NAMES)
TEN_TWENTY = (
    *("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz"),
    *("C4", "T8", "P7", "P3", "Pz", "P4", "P8", "O1", "O2"),
)

_OLD_NAMES = {
    "T3": "T7",
    "T4": "T8",
    "T5": "P7",
    "T6": "P8",
    "T1": "FT9",
    "T2": "FT10",
    "C3P": "CP3",
    "C4P": "CP4",
}
# Older caps of 118 or 128 channels name the rows between those of the 10-10 system differently.
_OLD_ROWS = {"FAF": "AFF", "CFC": "FCC", "PCP": "CPP", "OPO": "POO"}
_OLD_OUTER_ROWS = {
    "FFC": "FFT",
    "CFC": "FTT",
    "FCC": "FTT",
    "CCP": "TTP",
    "PCP": "TPP",
    "CPP": "TPP",
}
_OLD_NAMES |= {f"{old}{n}": f"{new}{n}" for old, new in _OLD_ROWS.items() for n in range(1, 7)}
_OUTER_PLACES = ("7", "8", "7H", "8H")
_OLD_NAMES |= {old + n: new + n for old, new in _OLD_OUTER_ROWS.items() for n in _OUTER_PLACES}
_IDS = {NAMES[index].upper(): index for index in range(1, FIRST_SLOT)}
_IDS |= {old: _IDS[new] for old, new in _OLD_NAMES.items()}
_POSITIONS = np.full((NUM_ELECTRODES, 3), np.nan)
_POSITIONS[1:FIRST_SLOT] = [row[1:] for row in _ROWS]


def electrode_id(name: str) -> int | None:
    """The id of a bare 10-05 name or of its older form, in any case."""
    return _IDS.get(name.upper())


def slot_id(number: int) -> int:
    """The id of a recording's `number`-th unknown electrode, counted from 0."""
    return FIRST_SLOT + number % NUM_SLOTS


def channel_name(electrode: int, reference: int) -> str:
    return NAMES[electrode] + ("" if reference == NO_ELECTRODE else f"-{NAMES[reference]}")


def standard_positions(electrodes: np.ndarray) -> np.ndarray:
    """(..., 2) ids to (..., 3) metres: the midpoint of a bipolar pair, NaN if unknown."""
    first, second = electrodes[..., 0], electrodes[..., 1]
    return (_POSITIONS[first] + _POSITIONS[np.where(second == NO_ELECTRODE, first, second)]) / 2
