"""Deciding a table's sampling rate, among the one given, the one stated and the one measured."""

import re

import numpy as np

from ...errors import ArgumentError, RecordingError
from .table_columns import Column
from .table_devices import Export
from .table_time import guess_time_unit, rate_and_gaps, time_unit

_LONGEST_STEP = 0.1  # seconds between rows that may still be a signal
# Emotiv writes "sampling:128", or "sampling rate:eeg_128;mot_32".
_STATED_RATE = re.compile(
    r"(?i)(?:sampl\w*[ _]?(?:rate|freq\w*)|\b(?:sfreq|srate|fs|sampling(?=:)))"
    r"\W*(?:Hz\W*)?(?:[\w.;]*?eeg_)?(\d+(?:[.,]\d+)?) ?(k?)"
)


def table_timing(
    preamble: str,
    time: Column | None,
    stamps: np.ndarray,
    sfreq: float | None,
    warnings: list[str],
    export: Export | None = None,
) -> tuple[float, dict[int, float]]:
    """The rate: as given, as stated above the table, or by its time column. And the gaps."""
    found = _STATED_RATE.search(preamble)
    stated = float(found[1].replace(",", ".")) * (1000 if found[2] else 1) if found else None
    measured, guess, seconds = None, None, None
    gaps: dict[int, float] = {}
    with np.errstate(all="ignore"):
        if time and time.is_clock:
            present, seconds = np.isfinite(stamps), 1.0
            period = 86400 if np.nanmax(stamps, initial=0) >= 3600 else 3600
            stamps[present] = np.unwrap(stamps[present], period=period)
        elif time:
            guess = None if time_unit(time.unit) else guess_time_unit(stamps)
            seconds = time_unit(guess or time.unit)
        if seconds and export and export.usual_rates:
            measured, gaps = _packet_timing(stamps * seconds, export)
        elif seconds:
            measured, gaps = rate_and_gaps(stamps, seconds)
    rate = sfreq or stated or measured
    if not rate:
        clue = "its time column gives no sampling rate" if time else "it states no sampling rate"
        raise ArgumentError(f"{clue}; pass sfreq= (--sfreq), in Hz.")
    for other in filter(None, (stated, measured)):
        if abs(other / rate - 1) > 0.05:
            warnings.append(f"the table suggests {other:g} Hz, but it is read at {rate:g} Hz.")
            return rate, {}
    # A date since 1970 shows its unit by its size.
    if guess not in (None, "s") and not (sfreq or stated or np.nanmin(stamps) > 1e11):
        warnings.append(
            f"its time column states no unit; assumed {guess}, which gives {rate:g} Hz. Pass "
            "sfreq= to set the rate."
        )
    return rate, gaps


def _packet_timing(times: np.ndarray, export: Export) -> tuple[float | None, dict[int, float]]:
    """Bursts and lost packets blur the measured rate, so one near a usual rate is that rate."""
    steps = np.diff(times[np.isfinite(times)])
    if export.is_mind_monitor and len(steps) and (step := np.median(steps)) > _LONGEST_STEP:
        raise RecordingError(
            f"it has a row every {step:.2g} s, which is no EEG signal; in Mind Monitor, set the "
            "recording interval to Constant."
        )
    rate, gaps = rate_and_gaps(times, longest_stall=export.longest_stall)
    if not rate:
        return None, gaps
    usual = min(export.usual_rates, key=lambda usual: abs(usual - rate))
    # Each stretch's last burst is stamped as though it took no time.
    blur = steps[steps <= export.longest_stall].max(initial=0) * (len(gaps) + 1) * rate / len(times)
    return float(usual) if abs(rate / usual - 1) < 0.1 + blur else rate, gaps
