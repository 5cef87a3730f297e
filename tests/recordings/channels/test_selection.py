import numpy as np
import pytest

from eeg_tokenizer import EEGTokenizerError
from eeg_tokenizer.recordings.sources import open_recording
from tests.recordings.made_files import SIGNAL

TUH_SITES = "FP1 FP2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T3 T4 T5 T6 FZ CZ PZ A1 A2 T1 T2 C3P SP1 PG2"
TUH_BRAIN = [f"EEG {site}-REF" for site in TUH_SITES.split()]
TUH_OTHER = [
    *(f"EEG {name}-REF" for name in ("EKG1", "LOC", "ROC", "LUC", "RLC", "RESP1", "X1")),
    *("EMG-REF", "ECG EKG-REF", "PHOTIC-REF", "PHOTIC PH", "IBI", "BURSTS", "SUPPR", "DC1-DC"),
    *("PULSE RATE", "RESP ABDOMEN-REF", *(f"EEG {n}-REF" for n in range(20, 129))),
]
SLEEP_OTHER = ["E1-M2", "LOC-A2", "Chin1-Chin2", "LAT", "Airflow", "THOR RES", "SaO2", "Position"]
CONTACTS = [f"{row}{n}" for row in ("A", "B", "LOC", "HR") for n in range(1, 5)]
NUMBERED = [f"EEG {n}-REF" for n in range(1, 33)]


def opened(labels, **options):
    signal = np.resize(SIGNAL, (len(labels), 1000))
    return open_recording(signal, sfreq=250, ch_names=labels, unit="uV", **options)


@pytest.mark.parametrize(
    ("brain", "other"),
    [
        (TUH_BRAIN, TUH_OTHER),
        (["C3-M2", "C4-M1"], SLEEP_OTHER),
        ([*CONTACTS, "Cz"], ["EKG", "DC01", "TRIG", "-", ""]),
        ([*NUMBERED, "Cz"], ["VEOG", "EXG1", "Status"]),
        (["EXG1", "EXG2"], ["Status"]),
        ([f"{row}{n}" for row in ("LO", "LOC") for n in range(1, 7)], ["LOC", "SO1"]),
        (["F7-CS2", "T7-CS2"], ["VNS"]),
    ],
    ids=["TUH", "sleep", "depth", "cap", "only-spare", "occipital-depth", "CHB-MIT"],
)
def test_brain_signal_is_kept_and_the_rest_is_listed(brain, other):
    recording = opened(other[:1] + brain + other[1:])
    assert recording.ch_names == brain
    assert [label for label, reason in recording.left_out if reason] == other


def test_repeated_labels_are_all_kept_as_one_electrode():
    recording = opened(["T8-P8", "Cz", "T8-P8"])
    assert recording.ch_names == ["T8-P8", "Cz", "T8-P8 (2)"]
    assert recording.electrodes[0].tolist() == recording.electrodes[2].tolist()


@pytest.mark.parametrize(
    "picks", [["ECG", "EEG T3-REF"], ["t7", "ecg"], [2, 0], np.array([0, -1]), ("T3", 2, "ECG")]
)
def test_picks_override_and_keep_the_order_of_the_source(picks):
    recording = opened(["EEG T3-REF", "Cz", "ECG"], picks=picks)
    assert recording.ch_names == ["EEG T3-REF", "ECG"]
    assert recording.left_out == [("Cz", "not picked")]
    np.testing.assert_array_equal(recording.read(0, 1000), SIGNAL[[0, 2]])


@pytest.mark.parametrize(
    ("picks", "message"),
    [
        (None, "No EEG channel.*picks="),
        (["Pz"], "no channel 'Pz'; choose among 'ECG'"),
        ([1], "no channel 1"),
        ([], "picks is empty"),
        ([0.5], "a label or an index"),
    ],
)
def test_no_channel_to_read_is_an_error(picks, message):
    with pytest.raises(EEGTokenizerError, match=message):
        opened(["ECG"], picks=picks)
