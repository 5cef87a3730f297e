from tests.corpus.trees import write_recording

HEADER = "# version = csv_v1.0.0\n#\nchannel,start_time,stop_time,label,confidence\n"


def test_events_label_the_windows_that_they_overlap(tmp_path, tok):
    write_recording(tmp_path / "a.edf", 14)
    spans = "TERM,0,4,bckg,1\nTERM,4,9,seiz,1\nTERM,12,12,mark,1\n"
    (tmp_path / "a.csv_bi").write_text(HEADER + spans)
    rows = tok.map_function(4)({"path": [tmp_path / "a.edf"]})
    assert rows["event_labels"] == [["bckg"], ["seiz"], ["seiz"], ["mark"]]
    assert rows["events"][2] == [{"onset": 0, "duration": 1, "label": "seiz", "channel": None}]
    assert rows["annotations"] == [[]] * 4


def test_bids_events_label_windows_too(tmp_path, tok):
    path = tmp_path / "sub-01/eeg/sub-01_task-go_eeg.edf"
    write_recording(path, 12)
    table = "onset\tduration\ttrial_type\n1.5\tn/a\tleft\n7\t2\tright\n"
    path.with_name("sub-01_task-go_events.tsv").write_text(table)
    rows = tok.map_function(4)({"path": [path]})
    assert rows["event_labels"] == [["left"], ["right"], ["right"]]
