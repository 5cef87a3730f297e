import json

import numpy as np
import pytest

from eeg_tokenizer.errors import EEGTokenizerWarning
from eeg_tokenizer.recordings.sources import open_recording
from tests.recordings import made_files as made


@pytest.fixture
def path(tmp_path):
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "sub-1/eeg").mkdir(parents=True)
    notes = [(1, None, "go")]
    return made.edf(tmp_path / "sub-1/eeg", name="sub-1_task-a_eeg.edf", annotations=notes)


def write(path, *rows):
    path.write_text("\n".join(row.replace(" ", "\t") for row in rows), "utf-8-sig")


def test_the_nearest_channels_table_gives_kinds_and_bad_channels(path, tmp_path):
    write(tmp_path / "task-a_channels.tsv", "name type status", "Fp1 VEOG good", "O2 EEG bad")
    write(path.with_name("sub-1_task-b_channels.tsv"), "name type", "Cz ECG")
    assert open_recording(path).ch_names == ["Cz"]
    write(path.with_name("sub-1_task-a_channels.tsv"), "name type", "Cz MISC")
    assert open_recording(path).ch_names == ["Fp1", "O2"]


def test_events_become_annotations_once(path):
    rows = ["1 0 go 1", "1.0021 0 go 1", "2.5 n/a n/a 7", "n/a 0 lost 0", "99 0 late 0"]
    write(path.with_name("sub-1_task-a_events.tsv"), "onset duration trial_type value", *rows)
    assert open_recording(path).annotations == [(1, 0, "go"), (2.5, 0, "7")]


@pytest.mark.parametrize(
    ("system", "unit", "point", "expected"),
    [
        ("CapTrak", "mm", "10 20 90", [0.01, 0.02, 0.09]),
        ("EEGLAB", "cm", "2 -1 9", [0.01, 0.02, 0.09]),
        ("MNI305", "mm", "84.4 -28.5 -41.3", [0.0825, 0, 0]),  # the right ear
        ("Pixels", "pixels", "10 20 0", None),
    ],
)
def test_positions_come_into_the_head_frame(path, system, unit, point, expected):
    standard = open_recording(path).positions
    write(path.with_name("sub-1_electrodes.tsv"), "name x y z", f"Cz {point}", "O2 n/a n/a n/a")
    described = {"EEGCoordinateSystem": system, "EEGCoordinateUnits": unit}
    path.with_name("sub-1_coordsystem.json").write_text(json.dumps(described))
    standard[1] = expected or standard[1]
    np.testing.assert_allclose(open_recording(path).positions, standard, atol=1e-4)


def test_a_broken_sidecar_costs_a_warning(path):
    write(path.with_name("sub-1_task-a_channels.tsv"), "label type", "Cz ECG")
    with pytest.warns(EEGTokenizerWarning, match="ignored the sidecar .* lacks 'name'"):
        assert open_recording(path).ch_names == made.NAMES
