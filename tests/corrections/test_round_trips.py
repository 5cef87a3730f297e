import os
import subprocess
import sys

import edfio
import mne
import numpy as np
import pytest

from eeg_tokenizer import EEGTokenizer
from eeg_tokenizer.codecs.braincodec import BrainCodec
from eeg_tokenizer.codecs.braincodec.config import BrainCodecConfig
from eeg_tokenizer.errors import TokenError
from eeg_tokenizer.simulation import simulate_eeg
from tests.helpers import write_edf


def volts(path):
    return mne.io.read_raw(path, verbose="error").get_data()


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".fif"])
def test_the_bound_holds_in_a_written_file(tok, tmp_path, suffix):
    write_edf(tmp_path / "night.edf", 8)
    encoding = tok.encode(tmp_path / "night.edf", max_error_uv=2)
    tok.decode_to_file(encoding, tmp_path / f"out{suffix}")
    assert np.abs(volts(tmp_path / f"out{suffix}") - volts(tmp_path / "night.edf")).max() <= 2e-6


def test_the_bound_holds_for_an_array_in_an_edf(tok, tmp_path):
    signal = simulate_eeg(8, 173.61)[:3] + 259e3
    encoding = tok.encode(signal, sfreq=173.61, unit="uV", max_error_uv=1)
    tok.decode_to_file(encoding, tmp_path / "out.edf")
    assert np.abs(volts(tmp_path / "out.edf") * 1e6 - signal).max() <= 1


@pytest.mark.parametrize(("rate", "every"), [(128, (2, 1)), (192, (4, 3))])
def test_the_bound_holds_at_the_stored_samples_of_a_slower_channel(tok, tmp_path, rate, every):
    noise = np.random.default_rng(0).normal(0, 30, (2, 1024))
    signals = [
        edfio.EdfSignal(row[: 4 * each], each, label=label, physical_dimension="uV")
        for row, each, label in zip(noise, (256, rate), ("C3", "C4"), strict=True)
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    decoded = tok.decode(tok.encode(tmp_path / "a.edf", max_error_uv=1)).get_data()[1] * 1e6
    assert np.abs(decoded[:: every[0]] - signals[1].data[:: every[1]]).max() <= 1


def test_the_bound_holds_across_gaps(tok):
    epochs = simulate_eeg(6, 100)[:2].reshape(2, 4, -1).swapaxes(0, 1) * 1e-6
    source = mne.EpochsArray(epochs, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")
    decoded = tok.decode(tok.encode(source, max_error_uv=1)).get_data()
    assert np.abs(decoded - np.hstack(epochs)).max() <= 1e-6


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("formats/bdf/test.bdf", edfio.read_bdf),
        ("formats/edf/subsecond_starttime.edf", edfio.read_edf),
        ("formats/edf_derived/gaps_real_eeg.edf", edfio.read_edf),
        ("train/muse", edfio.read_edf),
    ],
)
@pytest.mark.filterwarnings("ignore:.*may be brain signal")
def test_a_bound_of_zero_gives_a_files_digital_samples(tok, shared, tmp_path, name, read):
    path = shared / "data" / name
    path = min(path.rglob("*.edf")) if path.is_dir() else path
    output = tmp_path / f"out{path.suffix}"
    tok.decode_to_file(tok.encode(path, max_error_uv=0), output)
    source = read(path)
    for signal in read(output).signals:
        original = source.get_signal(signal.label)
        np.testing.assert_array_equal(signal.digital, original.digital)
        assert signal.physical_range == original.physical_range
        assert signal.digital_range == original.digital_range


def test_edited_codes_are_refused(tok):
    encoding = tok.encode(simulate_eeg(8)[:2] * 1e-6, sfreq=256, max_error_uv=1, num_codebooks=30)
    encoding.codes[...] = encoding.codes[::-1].copy()
    with pytest.raises(TokenError, match="bound would not hold"):
        tok.decode(encoding)


DECODE_ELSEWHERE = """
import sys, numpy, torch
from eeg_tokenizer import EEGTokenizer
torch.set_num_threads(3)
torch.backends.mkldnn.enabled = False
for folder in sys.argv[1:]:
    raw = EEGTokenizer.from_pretrained(folder).decode(folder + ".safetensors")
    numpy.save(folder + ".npy", raw.get_data())
"""


def test_other_instructions_and_thread_counts_decode_the_same_samples(tok, tmp_path):
    signal = simulate_eeg(16, 250)[:4] * 1e-6
    neural = EEGTokenizer(BrainCodec(BrainCodecConfig(base_width=4, max_width=8)))
    expected = {}
    for name, tokenizer in [("lapped", tok), ("neural", neural)]:
        depth = tokenizer.codec.config.depth()
        encoding = tokenizer.encode(signal, sfreq=250, max_error_uv=1, num_codebooks=depth)
        encoding.save(tmp_path / f"{name}.safetensors")
        tokenizer.save_pretrained(tmp_path / name)
        expected[tmp_path / name] = tokenizer.decode(encoding).get_data()
    plain = {
        "ATEN_CPU_CAPABILITY": "default",
        "MKL_CBWR": "COMPATIBLE",
        "SOXR_USE_SIMD": "0",
        "OMP_WAIT_POLICY": "passive",  # threads that spin on too few cores take minutes
    }
    command = [sys.executable, "-c", DECODE_ELSEWHERE, *expected]
    subprocess.run(command, env=os.environ | plain, check=True)
    for folder, decoded in expected.items():
        np.testing.assert_array_equal(np.load(f"{folder}.npy"), decoded)
        assert np.abs(decoded - signal).max() <= 1e-6
