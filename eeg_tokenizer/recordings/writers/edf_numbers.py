"""Rates and ranges that EDF's header, with eight characters to a number, can state."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..recording import Calibration

FIELD_WIDTH = 8
UNITS = {1.0: "uV", 1e3: "mV", 1e6: "V", 1e-3: "nV"}  # by their microvolts

_MOST_RECORDS = 10**FIELD_WIDTH - 1
_EXACT_AT_ANY_RATE = 4096  # samples; a record of up to this many can state any usual rate
_RATE_TOLERANCE = 1e-6  # relative, and only for rates that are not whole numbers


class RecordLength(NamedTuple):
    samples: int
    seconds: float

    @property
    def sfreq(self) -> float:
        return self.samples / self.seconds


def number_field(value: float) -> str | None:
    """`value` in eight characters, if it can be said exactly."""
    plain = np.format_float_positional(float(value), trim="-")
    bare = plain.replace("0.", ".", 1) if abs(value) < 1 else plain
    scientific = np.format_float_scientific(float(value), trim="-", exp_digits=1).replace("+", "")
    return next((text for text in (plain, bare, scientific) if len(text) <= FIELD_WIDTH), None)


def record_length(num_samples: int, sfreq: float, longest: int) -> RecordLength:
    """The best length of a record.

    In order of importance, it keeps the rate, holds at most `longest` samples, lasts about a
    second, and divides the recording, so that no padding is needed.
    """
    ideal = max(min(sfreq, longest), 1)
    tolerance = 0 if sfreq == round(sfreq) else _RATE_TOLERANCE

    def rank(record: RecordLength) -> tuple[float, ...]:
        samples, rate_error = record.samples, abs(record.sfreq / sfreq - 1)
        is_padded = num_samples % samples != 0
        leeway = 2 if is_padded else 3
        is_near = samples == num_samples or ideal / leeway <= samples <= ideal * leeway
        return (
            max(rate_error - tolerance, 0),
            samples > longest,
            not is_near,
            is_padded,
            rate_error,
            abs(math.log(samples / ideal)),
        )

    shortest = math.ceil(num_samples / _MOST_RECORDS)
    most = max(shortest, min(math.ceil(3 * sfreq), max(longest, _EXACT_AT_ANY_RATE)))
    counts = range(shortest, most + 1)
    return min((RecordLength(n, _to_field(n / sfreq, round) or math.inf) for n in counts), key=rank)


def fit_calibration(low: float, high: float, bits: int) -> Calibration | None:
    """The finest calibration that spans `low` to `high` microvolts; None if they are absurd."""
    for unit in UNITS:
        bottom = _to_field(low / unit, math.floor)
        # A flat channel needs a range too, and lies exactly on its lower end.
        top = _to_field(high / unit + (high == low), math.ceil)
        if bottom is not None and top is not None and bottom < top:
            return Calibration(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1, bottom, top, unit)
    return None


def gain_and_offset(calibration: Calibration) -> tuple[float, float]:
    """Microvolts are `digital * gain + offset`."""
    digital_min, digital_max, physical_min, physical_max, unit = calibration
    gain = (physical_max - physical_min) / (digital_max - digital_min)
    return gain * unit, (physical_min - digital_min * gain) * unit


def _to_field(value: float, rounding: Callable[[float], int]) -> float | None:
    """`value` with as many decimals as fit."""
    if abs(value) < 10**FIELD_WIDTH:
        for decimals in range(FIELD_WIDTH - 2, -1, -1):
            rounded = rounding(value * 10**decimals) / 10**decimals
            if len(f"{rounded:.{decimals}f}") <= FIELD_WIDTH:
                return rounded
    return None
