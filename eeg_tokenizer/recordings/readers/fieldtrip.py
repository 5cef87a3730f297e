"""FieldTrip's raw data structure: one continuous trial, or many of any lengths."""

from pathlib import Path
from typing import Any

import numpy as np

from ...errors import RecordingError, import_extra
from ...timeline import Annotation, bounds
from ..gaps import lay_out
from ..trial import Trial
from .mne_objects import head_position
from .stored import Channel, Read, Stored

_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}


def read_fieldtrip(path: Path) -> Stored:
    data = _find_structure(path)
    labels = _as_list(data["label"])
    # pymatreader drops every axis of length one, and the cell around a single trial.
    times = data["time"] if np.ndim(data["time"][0]) else [data["time"]]
    trials = data["trial"] if np.ndim(data["time"][0]) else [data["trial"]]
    if np.ndim(trials[0]) == 3:  # of `ft_timelockanalysis` with `keeptrials`
        trials, times = trials[0], times * len(trials[0])
    lengths = [len(time) for time in times]
    samples = np.hstack([np.reshape(trial, (len(labels), -1)) for trial in trials])
    sfreq = float(np.ravel(data.get("fsample", 1 / (times[0][1] - times[0][0])))[0])

    def reader(indices: list[int], gains: np.ndarray) -> Read:
        return lambda start, stop: samples[indices, start:stop] * gains[:, None]

    onsets = np.zeros(len(trials))
    if len(trials) > 1 and np.shape(data.get("sampleinfo", [])) == (len(trials), 2):
        onsets = (np.rint(data["sampleinfo"][:, 0]) - 1) / sfreq
    stored = Stored(
        channels=[_channel(label, data) for label in labels],
        sfreq=sfreq,
        segments=lay_out(onsets, lengths, sfreq),
        reader=reader,
        files=[path],
    )
    if len(trials) > 1:
        codes = np.reshape(data.get("trialinfo", []), (len(trials), -1))
        for (start, stop), time, code in zip(bounds(lengths), times, codes, strict=True):
            event = start - round(time[0] * sfreq)
            label = f"{code[0]:.15g}" if len(code) and code.dtype.kind in "fiu" else None
            stored.epochs.append(Trial(start, stop, event, label, {}))
            if label:
                onset = min(max(event, start), stop - 1) / sfreq
                stored.annotations.append(Annotation(onset, 0.0, label))
    return stored


def _find_structure(path: Path) -> dict[str, Any]:
    pymatreader = import_extra("pymatreader", "formats", "reading a MATLAB file not from EEGLAB")
    found = {
        name: value
        for name, value in pymatreader.read_mat(path, ignore_fields=["previous"]).items()
        if isinstance(value, dict) and {"trial", "time", "label"} <= set(value)
    }
    if not found:
        raise RecordingError(
            "it is a MATLAB file, but neither EEGLAB's nor FieldTrip's trials; load its array and "
            "pass that, with sfreq=."
        )
    if len(found) > 1 and "data" not in found:
        raise RecordingError(f"it holds the recordings {sorted(found)}; save each in its own file.")
    return found.get("data") or found.popitem()[1]


def _channel(label: str, data: dict[str, Any]) -> Channel:
    """It has no unit: FieldTrip's `chanunit` often says volts of numbers that are microvolts."""
    electrodes, sensors = (data.get(key) or {} for key in ("elec", "grad"))
    placed = _as_list(electrodes.get("label", []))
    if label not in placed:
        is_meg = label in _as_list(sensors.get("label", []))
        return Channel(label, "", "meg" if is_meg else "misc")
    position = None
    if "chanpos" in electrodes and (scale := _METRES.get(str(electrodes.get("unit")))):
        position = head_position(np.atleast_2d(electrodes["chanpos"])[placed.index(label)] * scale)
    return Channel(label, "", "eeg", position=position)


def _as_list(labels: Any) -> list[str]:
    return [labels] if isinstance(labels, str) else [str(label) for label in labels]
