import runpy
from pathlib import Path

import numpy as np
import pytest

from eeg_tokenizer.simulation import simulate_eeg
from tests.helpers import write_edf

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(monkeypatch, script, *arguments):
    monkeypatch.setattr("sys.argv", ["", *map(str, arguments)])
    monkeypatch.setattr("mne.set_log_level", lambda level: None)
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")


def test_the_replay_prints_the_codes_of_the_file(monkeypatch, capsys, tok, tmp_path):
    write_edf(path := tmp_path / "a.edf", seconds=6)
    run(monkeypatch, "replay_live.py", path, "--model", "lapped-v1", "--speed", 100)
    printed = [line.partition(" is ")[2] for line in capsys.readouterr().out.splitlines()]
    assert printed == [str(frame) for frame in tok.encode(path).codes[0, :4].T]


def test_the_pipeline_learns_an_evoked_response(tok):
    trials, labels = simulate_eeg(160)[-2:].reshape(2, 80, 512).swapaxes(0, 1), np.arange(80) % 2
    trials = trials + 40 * labels[:, None, None] * np.hanning(512) * np.sin(np.arange(512) / 8)
    make = runpy.run_path(str(EXAMPLES / "classify_trials.py"))["token_classifier"]
    pipeline = make(tok, sfreq=256, unit="uV").fit(trials[:60], labels[:60])
    assert pipeline.score(trials[60:], labels[60:]) > 0.9


def test_it_runs_on_braindecodes_windows(monkeypatch, capsys, tmp_path):
    pytest.importorskip("braindecode")
    for seed in range(2):
        marks = [(second, 1, "ab"[second % 2]) for second in range(8)]
        write_edf(tmp_path / f"{seed}.edf", seconds=9, seed=seed, annotations=marks)
    run(monkeypatch, "classify_trials.py", tmp_path, "--events", "a", "b", "--model", "lapped-v1")
    assert "codes [16, 4, 52, 1]" in capsys.readouterr().out
