"""Choosing channels: those that hold brain signal, or those asked for."""

import re
from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any

from ...errors import ArgumentError, RecordingError
from ..readers.stored import Channel, Stored
from ..signal.units import is_blank, voltage_unit
from .labels import Label, parse_label, unique_names

INTRACRANIAL_KINDS = {"seeg", "ecog", "dbs"}

_OPEN_KINDS = {"", "eeg", "misc", "other"}  # which readers give to channels that they do not know
_SLOWEST_EEG_HZ = 50.0
_FIRST_TUH_SPARE = 20


def reasons_to_leave_out(stored: Stored, labels: list[Label]) -> dict[int, str]:
    """Why each channel that does not hold brain signal is thought not to."""
    channels = stored.channels
    reasons = {
        index: reason
        for index, channel in enumerate(channels)
        if (reason := _certain_reason(channel, labels[index]))
    }
    doubts: list[Callable[[int], str | bool]] = [
        lambda n: not _may_be_voltage(channels[n]) and f"its unit is {channels[n].unit!r}",
        lambda n: channels[n].kind in ("misc", "other") and f"its type is {channels[n].kind}",
        lambda n: not labels[n].words and "labelled as a dummy",
        lambda n: labels[n].is_spare_input and "an auxiliary input",
        lambda n: stored.rate_of(n) < _SLOWEST_EEG_HZ and f"sampled at {stored.rate_of(n):g} Hz",
    ]
    # A doubt rules channels out only while better ones remain.
    for doubt in doubts:
        found = {n: doubt(n) for n in range(len(channels)) if n not in reasons}
        if not all(found.values()):
            reasons |= {n: str(reason) for n, reason in found.items() if reason}
    rest = [
        n for n, ch in enumerate(channels) if n not in reasons and ch.kind not in INTRACRANIAL_KINDS
    ]
    unknown = [n for n in rest if not labels[n].is_scalp_site]
    votes_against = len(unknown) - _count_tuh_spares(channels[n] for n in unknown)
    if len(rest) - len(unknown) > votes_against:
        reasons |= dict.fromkeys(unknown, "not a known electrode")
    return reasons


def choose_channels(
    stored: Stored, labels: list[Label], reasons: dict[int, str], picks: Any
) -> list[int]:
    """The indices to read, in the source's order."""
    everything = range(len(stored.channels))
    if picks is None:
        if chosen := [index for index in everything if index not in reasons]:
            return chosen
        found = listing(f"{stored.channels[n].label!r} ({why})" for n, why in reasons.items())
        raise RecordingError(
            f"no EEG channel was found among {found}; choose channels with picks= "
            "(--picks), such as 'all'."
        )
    if isinstance(picks, str) and picks == "all":
        return list(everything)
    if isinstance(picks, slice):
        picks = everything[picks]
    wanted = list(picks) if isinstance(picks, Iterable) and not isinstance(picks, str) else [picks]
    if not wanted:
        raise ArgumentError("picks is empty; give 'all', labels or indices.")
    return sorted({index for pick in wanted for index in find_channels(stored, labels, pick)})


def find_channels(stored: Stored, labels: list[Label], pick: Any) -> list[int]:
    """The channels meant by an index, a label, or another name of their electrode."""
    spelled = [channel.label for channel in stored.channels]
    if isinstance(pick, Integral) and not isinstance(pick, bool):
        if not -len(spelled) <= int(pick) < len(spelled):
            raise RecordingError(f"there is no channel {pick}; give 0 to {len(spelled) - 1}.")
        return [int(pick) % len(spelled)]
    if not isinstance(pick, str):
        raise ArgumentError(f"{pick!r} does not name a channel; give a label or an index.")
    wanted = parse_label(pick)
    searches: list[tuple[Any, list[Any]]] = [
        (pick, spelled),
        (pick, unique_names(spelled)),
        (wanted.electrodes, [label.electrodes for label in labels]),
        (wanted.words, [parse_label(label).words for label in spelled]),
    ]
    for key, keys in searches:
        if key and key in keys:
            return [index for index, other in enumerate(keys) if other == key]
    raise RecordingError(
        f"there is no channel {pick!r}; choose among {listing(map(repr, spelled), 40)}."
    )


def listing(items: Iterable[str], most: int = 6) -> str:
    shown = list(items)
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if shown[most:] else "")


def _certain_reason(channel: Channel, label: Label) -> str:
    if channel.kind not in _OPEN_KINDS | INTRACRANIAL_KINDS:
        return f"its type is {channel.kind}"
    if label.other and channel.kind not in INTRACRANIAL_KINDS:
        return f"labelled as {label.other}"
    return channel.fault


def _may_be_voltage(channel: Channel) -> bool:
    return bool(voltage_unit(channel.unit)) or is_blank(channel.unit)


def _count_tuh_spares(unknown: Iterable[Channel]) -> int:
    """TUH numbers its empty inputs from 20, up to 128; a numbered cap would start at 1."""
    found = (re.fullmatch(r"EEG ([0-9]{1,3})-(REF|LE)", ch.label.upper()) for ch in unknown)
    numbers = [int(match[1]) for match in found if match]
    return len(numbers) if numbers and min(numbers) >= _FIRST_TUH_SPARE else 0
