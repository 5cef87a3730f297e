"""The options of `EEGTokenizer.encode`, for every call and command that takes them."""

import json
import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ..electrodes import TEN_TWENTY
from ..errors import ArgumentError, RecordingError
from .channels.grouping import group_channels
from .channels.montage import apply_montage, checked_montage, montage_channels
from .recording import Recording
from .signal.filters import apply_filters, checked_bandpass, checked_notch
from .sources import open_recording


@dataclass(kw_only=True)
class EncodeOptions:
    """`EEGTokenizer.encode` says what each one means. None leaves an option unset."""

    sfreq: float | None = None
    ch_names: Sequence[str] | None = None
    unit: str | None = None
    picks: str | Sequence[str] | Sequence[int] | None = None
    montage: str | Sequence[str | tuple[str, str]] | None = None
    reference: str | Sequence[tuple[str, str]] | None = None
    bandpass_hz: tuple[float | None, float | None] | None = None
    notch_hz: float | str | None = None
    groups: str | Sequence[Sequence[str]] | None = None
    seed: int | None = None
    num_codebooks: int | None = None
    max_error_uv: float | None = None

    def __post_init__(self) -> None:
        # One spelling for each setting, so that equal settings are stored alike.
        self.montage = checked_montage(self.montage)
        self.bandpass_hz = checked_bandpass(self.bandpass_hz)
        self.notch_hz = checked_notch(self.notch_hz)
        if np.iterable(self.reference) and not isinstance(self.reference, str):
            self.reference = list(self.reference)
        if self.montage:
            montage_channels(self.montage, self.reference)  # raises if the two do not go together

    @classmethod
    def of(cls, options: Mapping[str, Any], without: Collection[str] = ()) -> Self:
        """From the keyword arguments of a call that takes all options but those in `without`."""
        known = [field.name for field in fields(cls) if field.name not in without]
        for name, value in options.items():
            if name not in known and not (name in without and value is None):
                raise ArgumentError(
                    f"There is no option {name!r} here; those for encoding are {', '.join(known)}."
                )
        return cls(**{name: value for name, value in options.items() if name in known})

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From the arguments of a function that has all options in its signature."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def given(self) -> dict[str, Any]:
        """The options that are set, as keyword arguments."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def as_json(self) -> dict[str, Any]:
        """The options that are set, as JSON gives them back."""
        return _through_json(self.given())

    def open(self, source: Any) -> Recording:
        """Open a source, whose samples then come in the montage, re-referenced and filtered."""
        return apply_filters(self.open_unfiltered(source), self.bandpass_hz, self.notch_hz)

    def open_unfiltered(self, source: Any) -> Recording:
        """`open`, but for the filters. A `Recording` is taken to have the other options applied."""
        if isinstance(source, Recording):
            return source
        recording = open_recording(
            source,
            sfreq=self.sfreq,
            ch_names=self.ch_names,
            unit=self.unit,
            picks=self.picks,
            reference=None if self.montage else self.reference,
            exact=self.max_error_uv is not None,
        )
        if self.montage:
            is_file = isinstance(source, str | os.PathLike)
            subject = f"{os.fsdecode(source)}: it" if is_file else "The recording"
            names, average = montage_channels(self.montage, self.reference)
            recording = apply_montage(recording, names, average, subject)
        chosen = {n: value for n, value in self.given().items() if n in ("montage", "reference")}
        return replace(recording, protocol=_through_json(chosen))

    def check(self, max_group_size: int) -> None:
        """Refuse now what no recording could satisfy, which would otherwise fail one by one."""
        signal = np.zeros((len(TEN_TWENTY), 256))
        plain = EncodeOptions(sfreq=256, ch_names=TEN_TWENTY, unit="uV")
        with warnings.catch_warnings(action="ignore"):
            for name, value in self.given().items():
                if name in ("sfreq", "unit", "picks", "reference"):
                    with suppress(RecordingError):
                        replace(plain, **{name: value}).open(signal)
            with suppress(RecordingError):
                group_channels(plain.open(signal), self.groups, max_group_size, self.seed)


def _through_json(settings: dict[str, Any]) -> dict[str, Any]:
    def as_list(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else list(value)

    return json.loads(json.dumps(settings, default=as_list))
