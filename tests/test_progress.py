import sys

import pytest
import typer
from typer.testing import CliRunner

from eeg_tokenizer import progress
from eeg_tokenizer.cli.output import Quiet, say


def work(steps=100, **options):
    with progress.progress_bar(steps, "Working", mininterval=0, miniters=1, **options) as bar:
        for step in range(steps):
            bar.set_postfix(loss=step)
            bar.update()


def test_a_log_gets_a_plain_line_now_and_then(capsys, monkeypatch):
    work()
    assert capsys.readouterr().err == ""
    work(delay=0, leave=True)
    first, last, rest = capsys.readouterr().err.split("\n")
    assert (first[:12], last[:26], rest) == ("Working: 0%,", "Working: 100%, 100 of 100 ", "")

    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    with progress.progress_bar(1, "Outer", delay=0):
        work(3, delay=0)
    log = capsys.readouterr().err
    assert "Working: 67%" in log
    assert log.replace("\n", "").isprintable()


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    work(delay=0)
    assert "\rWorking: 100%|" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--quiet"]])
def test_quiet_hides_progress_and_reports_until_the_command_ends(flags):
    app = typer.Typer()

    @app.command()
    def command(quiet: Quiet = False):
        work(delay=0)
        say("Done.")

    result = CliRunner().invoke(app, flags)
    assert (result.exit_code, result.output == "", progress.is_quiet()) == (0, bool(flags), False)
