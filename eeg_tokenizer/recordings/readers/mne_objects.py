"""MNE's Raw and Epochs, which are read and never changed."""

import json
from contextlib import nullcontext

import mne
import numpy as np

from ...errors import ArgumentError
from ...timeline import Annotation, Segment
from ..gaps import lay_out
from ..pauses import SKIP_LABEL
from ..trial import Trial
from .silence import silent_stdout
from .stored import Channel, Read, Stored

_HEAD_REACH = 0.25  # metres; a position beyond it is a drawing's, not a head's
_NEDF_BLOCK = 5  # samples; MNE can begin to read such a file only where a block begins


def read_raw(raw: mne.io.BaseRaw) -> Stored:
    files = [path for path in raw.filenames if path]
    is_mff = any(path.parent.suffix.lower() == ".mff" for path in files)
    block = _NEDF_BLOCK if any(path.suffix.lower() == ".nedf" for path in files) else 1

    def reader(indices: list[int], gains: np.ndarray) -> Read:
        def read(start: int, stop: int) -> np.ndarray:
            if start == stop:
                return np.empty((len(indices), 0))
            early = min((raw.first_samp + start) % block, start)
            with silent_stdout() if is_mff else nullcontext():  # mffpy prints on every read
                values = raw.get_data(np.array(indices), start - early, stop, verbose="error")
            return _scaled(values[:, early:], gains)

        return read

    annotations = listed(raw.annotations, raw.first_time)
    if is_mff:  # EGI ends a recording with zeros, as it does before a pause
        annotations.append(Annotation(raw.n_times / raw.info["sfreq"], 0.0, SKIP_LABEL))
    return Stored(
        channels=_channels(raw.info),
        sfreq=float(raw.info["sfreq"]),
        segments=[Segment(0.0, int(raw.n_times))] if raw.n_times else [],
        reader=reader,
        annotations=annotations,
        files=files,
    )


def read_epochs(epochs: mne.BaseEpochs) -> Stored:
    if not epochs.preload:  # loading drops the bad epochs
        with mne.use_log_level("error"):
            epochs = epochs.copy().load_data()
    if not len(epochs):
        raise ArgumentError("the Epochs are empty; check what was rejected in drop_log.")
    data = epochs.get_data(copy=False, verbose="error")
    sfreq, length = float(epochs.info["sfreq"]), data.shape[2]

    def reader(indices: list[int], gains: np.ndarray) -> Read:
        def read(start: int, stop: int) -> np.ndarray:
            first = start // length
            joined = data[first : -(-stop // length), indices].transpose(1, 0, 2)
            joined = joined.reshape(len(indices), -1)
            return _scaled(joined[:, start - first * length : stop - first * length], gains)

        return read

    # Events count samples at the rate before any decimation, which MNE keeps only privately.
    onsets = epochs.events[:, 0] / getattr(epochs, "_raw_sfreq", sfreq) + epochs.tmin
    return Stored(
        channels=_channels(epochs.info),
        sfreq=sfreq,
        segments=lay_out(onsets, [length] * len(data), sfreq),
        reader=reader,
        annotations=_epoch_annotations(epochs, length / sfreq),
        epochs=_as_trials(epochs),
    )


def listed(annotations: mne.Annotations, origin: float = 0.0) -> list[Annotation]:
    rows = zip(annotations.onset, annotations.duration, annotations.description, strict=True)
    return [Annotation(float(at - origin), float(span), str(text)) for at, span, text in rows]


def _scaled(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        raise ArgumentError(
            "the samples are complex; give the signal before its Hilbert transform."
        )
    with np.errstate(over="ignore", invalid="ignore"):
        return np.multiply(values, gains[:, None], dtype=float)


def head_position(point: np.ndarray) -> np.ndarray | None:
    """A point in metres, unless it is unset or cannot lie on a head."""
    return np.array(point, float) if 0 < np.linalg.norm(point) < _HEAD_REACH else None


def _channels(info: mne.Info) -> list[Channel]:
    channels, bads = [], set(info["bads"])
    for entry, kind in zip(info["chs"], info.get_channel_types(), strict=True):
        name = str(entry["ch_name"])
        label = name.partition("\0")[0]  # Blackrock leaves stray bytes after a label's end
        channel = Channel(label, "V", kind, "marked bad" if name in bads else "")
        if entry["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD:
            channel.position = head_position(entry["loc"][:3])
        channels.append(channel)
    return channels


def _as_trials(epochs: mne.BaseEpochs) -> list[Trial]:
    names = {code: name for name, code in epochs.event_id.items()}
    length, zero = len(epochs.times), -round(epochs.tmin * epochs.info["sfreq"])
    metadata: list[dict] = [{}] * len(epochs)
    if epochs.metadata is not None and not epochs.metadata.empty:
        options = {"date_format": "iso", "double_precision": 15, "default_handler": str}
        metadata = json.loads(epochs.metadata.to_json(orient="records", **options))
    starts = range(0, len(epochs) * length, length)
    return [
        Trial(start, start + length, start + zero, str(names.get(code, code)), facts)
        for start, code, facts in zip(starts, epochs.events[:, 2], metadata, strict=True)
    ]


def _epoch_annotations(epochs: mne.BaseEpochs, seconds: float) -> list[Annotation]:
    """Each epoch's event at its time zero, and the annotations that it overlaps."""
    names = {code: name for name, code in epochs.event_id.items()}
    annotations = []
    for index, overlapping in enumerate(epochs.get_annotations_per_epoch()):
        name = names.get(epochs.events[index, 2], str(epochs.events[index, 2]))
        rows = [row[:3] for row in overlapping if "boundary" not in row[2].lower()]
        if not any(text == name and abs(at) * epochs.info["sfreq"] < 1 for at, _, text in rows):
            rows.append((min(max(0.0, epochs.tmin), epochs.tmax), 0.0, name))
        for at, span, text in rows:
            start, stop = np.clip(np.array([at, at + span]) - epochs.tmin, 0, seconds).tolist()
            annotations.append(Annotation(index * seconds + start, stop - start, str(text)))
    return annotations
