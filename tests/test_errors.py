from pathlib import Path

import pytest

from eeg_tokenizer import EEGTokenizerWarning, errors


def test_a_warning_points_at_a_caller_whose_name_begins_like_the_package():
    script = f"{Path(errors.__file__).parent}_study.py"
    with pytest.warns(EEGTokenizerWarning) as seen:
        exec(compile("warn('assumed')", script, "exec"), {"warn": errors.warn})
    assert seen[0].filename == script
