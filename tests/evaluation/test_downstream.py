import sys

import numpy as np
import pytest

from eeg_tokenizer.evaluation.downstream import Bootstrap, under_one_point_from
from tests.evaluation.helpers import compare, make_clip, noise, tone


def patients(count=6):
    """The abnormal ones are ten times as loud. Montages differ."""
    return [
        make_clip(
            (100 if n % 2 else 10) * noise(2 + n % 3, 2000, seed=n),
            path=f"{n}.edf",
            subject=f"s{n}",
            label="abnormal" if n % 2 else "normal",
        )
        for n in range(count)
    ]


def test_a_change_of_gain_harms_only_the_classifier_that_was_trained_on_originals():
    results = compare(patients(), lambda x: x / 10)
    assert (results["task"]["accuracy"], results["task"]["split_by"]) == (100, "subject")
    assert results["downstream"]["transferred"]["loss"] == 50
    assert results["downstream"]["retrained"]["loss"] == 0
    assert results["under_one_point_from"] == {"transferred": None, "retrained": 1}


def test_knowing_the_subject_earns_nothing():
    """Each subject has a tone of their own, in two recordings, and the label means nothing."""
    clips = [
        make_clip(
            noise(1, 2000, seed=2 * n + run) + 30 * tone(3 + 4 * n, 20),
            path=f"{n}_{run}.edf",
            subject=f"s{n}",
            label="ab"[n % 2],
        )
        for n in range(8)
        for run in range(2)
    ]
    assert compare(clips, np.copy)["task"]["accuracy"] < 70


def test_named_events_are_classes_told_apart_by_channel_whatever_the_order():
    def run(number, order):
        signal, onsets = noise(2, 4000, seed=number), np.arange(0, 4000, 200)
        for trial, onset in enumerate(onsets):
            signal[trial % 2, onset : onset + 200] *= 10
        events = {"left": onsets[::2], "right": onsets[1::2]}
        names = [["C3", "C4"][channel] for channel in order]
        return make_clip(
            signal[order], path=f"{number}", subject="s", ch_names=names, events=events
        )

    options = {"events": ["left", "right"], "event_window": (0, 2)}
    task = compare([run(0, [0, 1]), run(1, [1, 0])], np.copy, **options)["task"]
    assert (task["accuracy"], task["split_by"]) == (100, "recording")
    assert task["examples"] == {"left": 20, "right": 20}
    assert compare([run(0, [0, 1])], np.copy, **options)["task"]["split_by"] == "trial"


def test_too_few_subjects_give_a_note_and_no_figure():
    results = compare(patients(3), np.copy)
    assert results["task"] is None
    assert "{'abnormal': 1, 'normal': 2}" in results["notes"][0]


def test_without_scikit_learn_the_rest_is_still_measured(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    results = compare(patients(4), np.copy)
    assert results["prd"] == 0
    assert "'evaluate' extra" in results["notes"][0]


def width(hits, groups):
    labels = np.arange(len(hits)) % 2
    low, high = Bootstrap(labels, groups, hits).accuracy(hits)["accuracy_interval"]
    return high - low


def test_the_interval_is_binomial_for_independent_examples_and_wider_for_few_subjects():
    hits = np.arange(400) < 320
    assert width(hits, range(400)) == pytest.approx(2 * 1.96 * 2, rel=0.1)
    assert width(hits, np.arange(400) // 80) > 40


def test_a_small_set_without_errors_is_not_certain():
    assert width(np.ones(20, bool), range(20)) > 10


def test_a_lucky_shallow_depth_does_not_count():
    assert under_one_point_from([1, 2, 4, 8], [0.0, 3.0, 0.9, -1.0]) == 4
    assert under_one_point_from([1, 2], [0.0, 1.0]) is None
