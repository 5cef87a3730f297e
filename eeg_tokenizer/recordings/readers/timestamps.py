"""A sampling rate and gaps, from the time stamps of the samples."""

import numpy as np

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {"sec": "s", "secs": "s", "seconds": "s", "msec": "ms", "milliseconds": "ms"}
_SPELLINGS |= {"µs": "us", "μs": "us", "microseconds": "us", "millis": "ms", "micros": "us"}
_EEG_RATES = (10, 9999)  # narrow enough that only one unit of time can give such a rate
_DEVICE_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 600, 1000])
_DEVICE_RATES = np.append(_DEVICE_RATES, [1024, 1200, 2000, 2048, 2400, 4000, 4096, 5000])
_CLOCK_ERROR = 0.005
LONGEST_STALL = 0.5  # seconds by which a wireless link may delay samples that it does not lose


def time_unit(text: str) -> float | None:
    """The seconds in a unit of time."""
    return _SECONDS.get(_SPELLINGS.get(text.lower(), text.lower()))


def guess_time_unit(stamps: np.ndarray) -> str | None:
    """The unit that gives a rate usual for EEG. Steps of exactly one may only count samples."""
    steps = np.diff(stamps)
    steps = steps[np.isfinite(steps)]
    if not len(steps) or ((steps == 1).mean() > 0.9 and np.nanmax(stamps) < 1e11):
        return None
    step = np.clip(steps, *np.percentile(steps, [0.1, 99.9], method="nearest")).mean()
    if (steps != 0).mean() > 0.5:
        step = np.median(steps[steps != 0])
    rates = {unit: 1 / (step * size) for unit, size in _SECONDS.items() if step > 0}
    return next(
        (unit for unit, rate in rates.items() if _EEG_RATES[0] < rate < _EEG_RATES[1] + 1), None
    )


def rate_and_gaps(
    stamps: np.ndarray, unit: float = 1.0, longest_stall: float | None = None
) -> tuple[float | None, dict[int, float]]:
    """From stamps in `unit` seconds, the rate and the onset of each sample that follows a gap.

    Give `longest_stall`, in seconds, for stamps that are known to be taken as packets arrive.
    """
    rows = np.flatnonzero(np.isfinite(stamps))
    times = (stamps[rows] - stamps[rows[:1]]) * unit
    steps = np.diff(times) / np.diff(rows)
    if not (steps > 0).any():
        return None, {}
    usual = float(np.median(steps[steps > 0], overwrite_input=True))
    low, high = np.percentile(steps, 5, method="higher"), np.percentile(steps, 95, method="lower")
    # Stamps taken on arrival jitter, and only a long silence in them is a gap.
    slack = usual / 2 if high - low < usual * 0.4 else max(LONGEST_STALL, usual / 2)
    slack = max(slack if low > 0 else max(slack, usual), longest_stall or 0.0)
    after = np.flatnonzero((steps > usual + slack) | (steps < usual - slack)) + 1
    firsts, lasts = np.append(0, after), np.append(after, len(rows)) - 1
    samples, seconds = (rows[lasts] - rows[firsts]).sum(), (times[lasts] - times[firsts]).sum()
    if not (samples > 0 and seconds > 0):
        return None, {}
    jitter = max(high - low, usual if low <= 0 else 0.0, np.spacing(abs(stamps[rows[-1]])) * unit)
    rate = _round_rate(samples / seconds, jitter * len(firsts) / seconds, jitter > usual / 100)
    return rate, dict(zip(rows[after].tolist(), times[after].tolist(), strict=True))


def _round_rate(rate: float, uncertainty: float, jittered: bool) -> float:
    """The device's rate that a measured one stands for, or the roundest within its uncertainty."""
    nearest = _DEVICE_RATES[np.abs(_DEVICE_RATES - rate).argmin()]
    if jittered and abs(nearest / rate - 1) < max(_CLOCK_ERROR, uncertainty):
        return float(nearest)
    rounded = (round(float(rate), digits) for digits in range(7))
    return next((r for r in rounded if abs(r / rate - 1) <= max(uncertainty, 1e-7)), float(rate))
