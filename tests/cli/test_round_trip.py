import subprocess
import sys

import mne
import pytest

from tests.helpers import prd, write_edf


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_demo_says_that_it_simulates_and_draws(cli, folder):
    status, out, _ = cli("demo")
    assert status == 0
    assert all(word in out for word in ("simulated", "tokens", "bit/s", "PRD"))
    assert (folder / "eeg-tokenizer-demo.png").read_bytes().startswith(b"\x89PNG")
    assert out.index("banded-v1") < out.index("lapped-v1")


def test_the_demo_shows_a_chosen_model_alone(cli, folder):
    write_edf(folder / "night.edf", 4, channels=2)
    status, out, _ = cli("demo", "night.edf", "--model", "lapped-v1")
    assert status == 0 and "lapped-v1" in out and "banded-v1" not in out


@pytest.mark.parametrize("suffix", ["edf", "fif"])
def test_a_file_comes_back(cli, folder, suffix):
    signal = write_edf(folder / "night.edf")
    assert cli("encode", "night.edf", "-o", "night.safetensors")[0] == 0
    assert cli("decode", "night.safetensors", "-o", f"back.{suffix}")[0] == 0
    assert prd(signal, mne.io.read_raw(f"back.{suffix}", verbose="error").get_data() * 1e6) < 30


def test_decode_finds_the_bundled_checkpoint_that_made_the_tokens(cli, folder):
    write_edf(folder / "night.edf", seconds=4)
    cli("encode", "night.edf", "-o", "tokens", "--model", "braincodec-64x-v1")
    assert cli("decode", "tokens", "-o", "back.edf")[0] == 0
    assert "another codec" in cli("decode", "tokens", "-o", "b.edf", "--model", "lapped-v1")[2]


def test_inspect_tells_its_three_kinds_apart(cli, folder):
    write_edf(folder / "night.edf")
    cli("encode", "night.edf", "-o", "tokens", "--picks", "Fp1,F7")
    assert "4 (Fp1, Fp2, F7, F3)" in cli("inspect", "night.edf")[1]
    described = cli("inspect", "tokens")[1]
    assert "(lapped-v1)" in described
    assert "  Fp2: " in described
    assert "Codebooks" in cli("inspect", "lapped-v1")[1]


def test_text_from_a_file_cannot_steer_the_terminal(cli, folder):
    write_edf(folder / "\x1b[2J.edf")
    out = cli("inspect", "\x1b[2J.edf")[1]
    assert "\\x1b[2J.edf" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("encode absent.edf -o out", "absent.edf"),
        ("encode empty.edf -o out", "empty"),
        ("encode . -o out", "folder"),
        ("encode night.edf -o out --model absent", "lapped-v1"),
        ("encode night.edf -o out --num-codebooks 999", "999"),
        ("encode night.edf -o out --max-error-uv -1", "-1"),
        ("encode night.edf -o night.edf", "overwritten"),
        ("encode night.edf -o .", "folder"),
        ("encode night.edf -o night.edf/out", "Cannot write"),
        ("encode tokens -o out", "a token file"),
        pytest.param(f"inspect {'x' * 300}", "too long", id="long-name"),
        ("decode night.edf -o out.edf", "no token file"),
        ("decode tokens -o out.mp3", ".edf"),
        ("decode tokens -o night.edf", "overwrite"),
        ("decode tokens -o tokens", "overwritten"),
        ("inspect absent", "lapped-v1"),
        ("inspect absent.edf", "absent.edf"),
        ("demo -o night.edf", ".png"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(cli, folder, tok, arguments, words):
    write_edf(folder / "night.edf", seconds=4)
    tok.encode("night.edf").save("tokens")
    (folder / "empty.edf").touch()
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status, _, err = cli(*arguments.split())
    assert status == 1
    assert words in err
    assert err.count("\n") == 1
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_help_imports_nothing_heavy():
    script = "import sys, eeg_tokenizer.cli; print({'numpy', 'torch', 'mne'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
