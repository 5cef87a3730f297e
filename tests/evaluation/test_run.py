import json
from html.parser import HTMLParser

import mne
import numpy as np
import pytest

from eeg_tokenizer import EEGTokenizerError, EEGTokenizerWarning
from eeg_tokenizer.evaluation import evaluate
from eeg_tokenizer.evaluation.metrics import windowed_prd
from tests.helpers import write_edf

MARKUP = "<img src=x onerror=alert(1)>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("one") / "night.edf"
    write_edf(path, 16, channels=2)
    return path


@pytest.fixture(scope="module")
def evaluated(tok, tmp_path_factory):
    """A labelled corpus with markup in every name, events, and two files that cannot be used."""
    root, rows = tmp_path_factory.mktemp("corpus"), []
    for n in range(4):
        path, events = root / f"{MARKUP}{n}.edf", [(1.0 + k, None, MARKUP) for k in range(6)]
        write_edf(path, 8, 128, channels=2, label="<b>{}", seed=n, annotations=events)
        rows.append({"path": path, "subject": f"<i>{n}", "label": f"<script>{n % 2}"})
    (root / "<u>broken.edf").write_bytes(b"not a recording")
    flat = mne.io.RawArray(np.zeros((1, 800)), mne.create_info(["C3"], 100, "eeg"), verbose="error")
    flat.save(root / "flat_raw.fif", verbose="error")
    rows += [root / "<u>broken.edf", root / "flat_raw.fif"]
    with pytest.warns(EEGTokenizerWarning, match="2 of 6 recordings were skipped"):
        return evaluate(tok, rows, root / "out", depths=[8, 32]), root / "out"


def test_the_json_is_the_report_that_is_returned(evaluated):
    report, folder = evaluated
    assert json.loads((folder / "report.json").read_text(), parse_constant=pytest.fail) == report
    assert [method["kind"] for method in report["methods"]] == ["checkpoint"] + 3 * ["baseline"]
    assert report["downstream"]["groups"] == report["erp"][MARKUP]["averages"] == 4


def test_the_page_opens_in_words_and_claims_nothing_of_a_task_at_chance(evaluated):
    report, folder = evaluated
    assert not report["downstream"]["above_chance"]
    assert set(report["methods"][0]["under_one_point_from"].values()) == {None}
    text = Page(folder / "report.html").text
    assert "under one point" not in text
    assert text.index("not clearly above chance") < text.index("Rate and distortion")


def test_one_file_is_enough_to_see_what_can_be_read(tok, tmp_path):
    write_edf(tmp_path / "night.edf", 24, 128, channels=8)
    report = evaluate(tok, tmp_path / "night.edf", depths=[2])
    read = report["methods"][0]["learnability"]
    assert (read["depth"], read["windows"]) == (2, 48)
    assert abs(read["waveform"]) < 0.1  # these two codebooks hold the spectrum alone
    assert read["band_power_error_db"] < read["band_power_spread_db"]
    assert "Without decoding" in report["summary"][0]


def test_bad_files_are_listed_with_their_reasons(evaluated):
    broken, flat = evaluated[0]["skipped"]
    assert broken["path"].endswith("broken.edf") and broken["reason"]
    assert "flat" in flat["reason"]


def test_the_page_loads_nothing_and_keeps_names_as_text(evaluated):
    page = Page(evaluated[1] / "report.html")
    assert not {"script", "link", "a", "b", "i", "u"} & {tag for tag, _ in page.tags}
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 6
    assert all(set(each) == {"src", "alt"} and each["src"].startswith("data:") for each in images)
    for text in (f"{MARKUP}0.edf", f"response to {MARKUP}", "<b>Fp", "<script>1", "<u>broken.edf"):
        assert text in page.text


def test_the_figures_are_those_of_a_plain_round_trip(tok, recording):
    (method, *_) = evaluate(tok, recording, depths=[8, 32], highpass_hz=0)["methods"]
    original = mne.io.read_raw(recording, verbose="error").get_data(units="uV")
    for row in method["results"]:
        encoding = tok.encode(recording, num_codebooks=row["depth"])
        decoded = tok.decode(encoding).get_data(units="uV")
        assert row["prd"] == pytest.approx(windowed_prd(original, decoded, 250), rel=0.02)
        assert row["bits_per_second"] == pytest.approx(encoding.bitrate)
        assert row["tokens_per_second"] == pytest.approx(encoding.codes.size / 2 / 16)
    books, first = method["codebooks"], encoding.codes[:, 0]
    assert books["used"][0] == pytest.approx(len(np.unique(first)) / books["size"], rel=1e-4)
    assert 0 < books["entropy_bits"][0] <= np.log2(first.size)


def test_a_protocol_is_applied_first_and_recorded(tok, tmp_path):
    write_edf(tmp_path / "night.edf", 8, 128, channels=19)
    protocol = {"montage": ["C3", "CP3"], "bandpass_hz": [None, 20], "notch_hz": 50}
    report = evaluate(tok, tmp_path, depths=[8], **protocol)
    assert protocol.items() <= report["settings"].items()
    assert report["recordings"][0]["interpolated"] == ["CP3"]
    decibels = report["methods"][0]["spectra"]["original_db"]
    assert decibels[40] < decibels[10] - 30


def test_a_grouped_codec_shares_its_bits_among_the_channels(recording):
    def rate(**options):
        report = evaluate("dac-mc-small-v1", recording, depths=[1], **options)
        return report["methods"][0]["results"][0]["bits_per_second"]

    assert rate(groups="single") == 2 * rate()


def test_a_large_corpus_is_sampled_and_the_rest_never_opened(tok, recording):
    rows = [{"path": recording, "label": "here"}]
    rows += [{"path": f"{n}.edf", "label": "elsewhere"} for n in range(5000)]
    with pytest.warns(EEGTokenizerWarning):
        report = evaluate(tok, rows, depths=[8], max_recordings=3, max_seconds=4)
    assert [entry["seconds"] for entry in report["recordings"]] == [4]
    assert (len(report["skipped"]), report["settings"]["recordings_listed"]) == (2, 5001)


def test_what_was_assumed_of_a_file_is_told_and_kept(tok, recording, tmp_path):
    (tmp_path / "cut.edf").write_bytes(recording.read_bytes()[:-1500])
    with pytest.warns(EEGTokenizerWarning, match="1 recording.* gave warnings"):
        report = evaluate(tok, tmp_path, depths=[8])
    assert report["recordings"][0]["notes"]


def test_an_event_that_never_occurs_is_named(tok, recording):
    with pytest.warns(EEGTokenizerWarning, match="'beep'"):
        evaluate(tok, recording, depths=[8], events="beep")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depths": [0]}, "depths"),
        ({"depths": 4}, "depths"),
        ({"depths": [9999]}, "takes 1 to"),
        ({"max_recordings": 0}, "max_recordings"),
        ({"max_seconds": float("nan")}, "max_seconds"),
        ({"highpass_hz": -1}, "highpass_hz"),
        ({"highpass_hz": 200}, "half the rate"),
        ({"event_window": (1, 0)}, "event_window"),
        ({"picks": ["nowhere"]}, "nowhere"),
        ({"notch_hz": "loud"}, "notch_hz"),
        ({"models": []}, "at least one"),
        ({"data": []}, "no recording"),
        ({"data": [{"file": "a.edf"}]}, "without a path"),
        ({"data": ["absent.edf"]}, "None of 1"),
    ],
)
def test_bad_arguments_get_one_line_and_no_report(tok, recording, tmp_path, options, message):
    with pytest.raises(EEGTokenizerError, match=message) as caught:
        evaluate(**{"models": tok, "data": recording, "output": tmp_path, **options})
    assert "\n" not in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_not_a_report_is_never_overwritten(tok, recording, tmp_path):
    (tmp_path / "night.json").write_text('{"SamplingFrequency": 250}')
    with pytest.raises(EEGTokenizerError, match="is not a report"):
        evaluate(tok, recording, tmp_path / "night.html")
    assert "SamplingFrequency" in (tmp_path / "night.json").read_text()


def test_the_command_takes_labels_and_subjects_from_a_tuab_tree(cli, evaluated, tmp_path):
    for n, label in enumerate(["normal", "abnormal"] * 2):
        path = f"edf/train/{label}/01_tcp_ar/aaaaaaa{'abcd'[n]}_s001_t000.edf"
        write_edf(tmp_path / path, 8, 128, channels=2, label="EEG {}-REF", seed=n)
    output = tmp_path / "out"
    output.mkdir()
    for earlier in evaluated[1].iterdir():  # an earlier report may be replaced
        (output / earlier.name).write_bytes(earlier.read_bytes())
    status, out, err = cli("evaluate", "lapped-v1", "--data", tmp_path, "-o", output, "--depths", 8)
    assert (status, err) == (0, "")
    assert "report.html" in out and "balanced accuracy of" in " ".join(out.split())
    task = json.loads((output / "report.json").read_text())["downstream"]
    assert (task["examples"], task["split_by"]) == ({"abnormal": 4, "normal": 4}, "subject")
