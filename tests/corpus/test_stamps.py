import pytest

from eeg_tokenizer.corpus.stamps import stamps
from tests.corpus.trees import touch

BIDS = "sub-1/eeg/sub-1_task-go_eeg.vhdr"


@pytest.mark.parametrize(
    ("recording", "other", "matters"),
    [
        ("a.edf", "a.edf", True),
        ("a.edf", "a.csv_bi", True),
        ("a.vhdr", "a.eeg", True),
        ("a.mff", "a.mff/signal1.bin", True),
        ("a.edf", "b.edf", False),
        (BIDS, "sub-1/eeg/sub-1_task-go_events.tsv", True),
        (BIDS, "sub-1/eeg/sub-1_space-CapTrak_electrodes.tsv", True),
        (BIDS, "task-go_channels.tsv", True),
        (BIDS, "sub-1/eeg/sub-1_task-rest_events.tsv", False),
    ],
)
def test_a_stamp_follows_the_files_that_decide_the_rows(tmp_path, recording, other, matters):
    touch(tmp_path, f"{recording}/info.xml" if recording.endswith(".mff") else recording)
    (before,) = stamps([str(tmp_path / recording)])
    (tmp_path / other).write_text("changed")
    (after,) = stamps([str(tmp_path / recording)])
    assert (after != before) == matters
