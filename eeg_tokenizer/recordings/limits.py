"""Bounds far beyond real recordings, which keep a corrupt header from exhausting the machine."""

from ..errors import RecordingError

MAX_CHANNELS = 4096
MIN_SFREQ = 1.0
MAX_SFREQ = 200_000.0
MAX_DAYS = 366


def check_channel_count(count: int) -> None:
    if not 0 < count <= MAX_CHANNELS:
        raise RecordingError(
            f"it claims {count} channels, and the limit is 1 to {MAX_CHANNELS}; check the source."
        )


def check_rate(sfreq: float) -> None:
    if not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise RecordingError(
            f"it claims a sampling rate of {sfreq:g} Hz, and the limit is {MIN_SFREQ:g} to "
            f"{MAX_SFREQ:g} Hz; check the source."
        )


def check_duration(seconds: float) -> None:
    if not seconds <= MAX_DAYS * 86400:
        raise RecordingError(
            f"it claims to last {seconds / 86400:.4g} days, and the limit is {MAX_DAYS}; check "
            "its header and times, or split it."
        )


def claims_too_much(claim: str) -> RecordingError:
    return RecordingError(
        f"its header claims {claim}, which the file does not hold; check that it is whole."
    )
