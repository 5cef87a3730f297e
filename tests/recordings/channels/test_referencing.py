import numpy as np
import pytest

from eeg_tokenizer import EEGTokenizerError
from eeg_tokenizer.electrodes import channel_name
from eeg_tokenizer.errors import EEGTokenizerWarning
from eeg_tokenizer.recordings.sources import open_recording
from eeg_tokenizer.simulation import TEN_TWENTY, simulate_eeg
from tests.recordings import made_files as made
from tests.recordings.made_files import everything

SIGNAL = simulate_eeg(2, 250)


def opened(reference, labels=TEN_TWENTY, signal=SIGNAL):
    signal = np.resize(signal, (len(labels), 500))
    return open_recording(signal, sfreq=250, ch_names=labels, unit="uV", reference=reference)


def test_the_average_is_of_brain_channels_that_are_present():
    signal = SIGNAL[:5].copy()
    signal[0, 100:200] = np.nan
    result = everything(opened("average", ["C3", "Cz", "C4", "A2-A1", "ECG"], signal))
    np.testing.assert_allclose(result[:3], signal[:3] - np.nanmean(signal[:3], axis=0))
    np.testing.assert_array_equal(result[3:], signal[3:4])


def test_tcp_has_the_ear_pairs_only_where_there_are_ears():
    recording = opened("tcp", [f"EEG {name}-LE" for name in TEN_TWENTY])
    assert (len(recording.ch_names), recording.ch_names[1]) == (20, "F7-T3")
    assert channel_name(*recording.electrodes[1]) == "F7-T7"
    np.testing.assert_array_equal(everything(recording)[1], SIGNAL[2] - SIGNAL[7])
    assert [label for label, _ in recording.left_out] == ["EEG Fz-LE", "EEG Pz-LE"]
    assert len(opened("tcp", [*TEN_TWENTY, "A1", "A2"]).ch_names) == 22


def test_tcp_takes_pairs_that_are_there_and_names_those_that_are_not():
    with pytest.warns(EEGTokenizerWarning, match="lacks the electrodes for T3-T5"):
        recording = opened("tcp", ["F7-T7", "FP1-F7"])
    np.testing.assert_array_equal(everything(recording), SIGNAL[[1, 0]])


def test_a_pair_lies_between_its_electrodes(tmp_path):
    plain = open_recording(made.edf(tmp_path))
    paired = open_recording(tmp_path / "a.edf", reference=[("O2", "Fp1")])
    assert (paired.ch_names, paired.calibrations) == (["O2-Fp1"], None)
    np.testing.assert_allclose(paired.positions[0], plain.positions[[0, 2]].mean(axis=0))
    np.testing.assert_array_equal(everything(paired)[0], np.subtract(*everything(plain)[[2, 0]]))


@pytest.mark.parametrize(
    "reference", ["left", [], ["Cz"], [("Cz", "Cz")], [("Cz", "Iz")], "tcp", 3]
)
def test_a_reference_that_cannot_be_made_is_refused(reference):
    with pytest.raises(EEGTokenizerError) as caught:
        opened(reference, ["Cz", "Pz"])
    assert caught.value.__cause__ is None
