import json
import re
import shutil
import socket
import threading

import pytest
from huggingface_hub import constants

from eeg_tokenizer import AutoCodec, EEGTokenizer, EEGTokenizerError
from eeg_tokenizer.hub import find_checkpoint
from eeg_tokenizer.recordings.signal.preprocessing import Preprocessing
from tests.fake_hub import TOKEN, FakeHub


@pytest.fixture
def hub(monkeypatch, tmp_path):
    server = FakeHub()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    look_up = socket.getaddrinfo

    def loopback_only(host, *rest, **options):
        assert host == "127.0.0.1"
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.delenv("HF_TOKEN", raising=False)
    template = server.url + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "ENDPOINT", server.url)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_TOKEN_PATH", str(tmp_path / "token"))
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def other(tok):
    return EEGTokenizer(tok.codec, Preprocessing(highpass_hz=1.5))


def test_a_pushed_tokenizer_comes_back(hub, other):
    assert other.push_to_hub("lab/codec", token=TOKEN).startswith(hub.url)
    assert other.fingerprint in hub.files("lab/codec")["README.md"].decode()
    assert EEGTokenizer.from_pretrained("lab/codec").fingerprint == other.fingerprint
    assert AutoCodec.from_pretrained("lab/codec").fingerprint == other.codec.fingerprint


def test_revisions_are_told_apart(hub, tok, other):
    first = tok.push_to_hub("lab/codec", token=TOKEN).rpartition("/")[2]
    other.push_to_hub("lab/codec", token=TOKEN, revision="trial")
    for revision, expected in {None: tok, first: tok, "trial": other}.items():
        loaded = EEGTokenizer.from_pretrained("lab/codec", revision=revision)
        assert loaded.fingerprint == expected.fingerprint
    with pytest.raises(EEGTokenizerError, match="revision"):
        EEGTokenizer.from_pretrained("lab/codec", revision="absent")


def test_a_private_repository_needs_its_token(hub, tok):
    with pytest.raises(EEGTokenizerError, match="token"):
        tok.push_to_hub("lab/codec", token="hf_wrong")
    tok.push_to_hub("lab/codec", token=TOKEN, private=True)
    with pytest.raises(EEGTokenizerError, match="token"):
        EEGTokenizer.from_pretrained("lab/codec")
    assert EEGTokenizer.from_pretrained("lab/codec", token=TOKEN).fingerprint == tok.fingerprint


def test_the_cache_serves_without_the_network(hub, tok, tmp_path, monkeypatch):
    tok.push_to_hub("lab/codec", token=TOKEN)
    cache = tmp_path / "elsewhere"
    with pytest.raises(EEGTokenizerError, match="lab/codec"):
        EEGTokenizer.from_pretrained("lab/codec", cache_dir=cache, local_files_only=True)
    EEGTokenizer.from_pretrained("lab/codec", cache_dir=cache)
    hub.requests.clear()
    EEGTokenizer.from_pretrained("lab/codec", cache_dir=cache, local_files_only=True)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert EEGTokenizer.from_pretrained("lab/codec", cache_dir=cache).fingerprint == tok.fingerprint
    assert hub.requests == []


@pytest.mark.parametrize("listed", [True, False], ids=["with listing", "without"])
@pytest.mark.parametrize("lost", ["model.safetensors", "preprocessor_config.json", "config.json"])
def test_a_download_that_was_cut_short_is_called_incomplete(hub, tok, lost, listed):
    tok.push_to_hub("lab/codec", token=TOKEN)
    folder = find_checkpoint("lab/codec")
    (folder / lost).unlink()
    if not listed:  # as older clients leave the cache
        shutil.rmtree(folder.parents[1] / "trees", ignore_errors=True)
    with pytest.raises(EEGTokenizerError, match="is incomplete"):
        EEGTokenizer.from_pretrained("lab/codec", local_files_only=True)
    assert EEGTokenizer.from_pretrained("lab/codec").fingerprint == tok.fingerprint


def test_only_a_subfolders_files_are_fetched(hub, tok, tmp_path):
    tok.save_pretrained(tmp_path / "saved")
    files = {f"small/{path.name}": path.read_bytes() for path in (tmp_path / "saved").iterdir()}
    hub.commit("lab/zoo", "main", files | {"large/model.safetensors": b"other weights"})
    assert EEGTokenizer.from_pretrained("lab/zoo", subfolder="small").fingerprint == tok.fingerprint
    assert not any("large" in path for _, path in hub.requests)


def test_a_repository_is_shared_with_the_model_in_it(hub, tok, other):
    model = {"config.json": b'{"model_type": "gpt2"}', "model.safetensors": b"its weights"}
    model["README.md"] = b"My model"
    hub.commit("lab/gpt", "main", model)
    for pushed in (tok, other):
        pushed.push_to_hub("lab/gpt", token=TOKEN)
        assert model.items() <= hub.files("lab/gpt").items()
        assert EEGTokenizer.from_pretrained("lab/gpt").fingerprint == pushed.fingerprint
    assert not any(re.search(r"resolve/\w+/model", path) for _, path in hub.requests)
    assert not any(name.startswith(".") for name in hub.files("lab/gpt"))


def test_an_unknown_name_lists_the_bundled_ones(hub):
    for name in ("laped-v1", "lab/absent"):
        with pytest.raises(EEGTokenizerError, match=r"braincodec-64x-v1.*lapped-v1"):
            EEGTokenizer.from_pretrained(name)


def test_saving_keeps_the_credits_while_the_card_is_true(tok, other, tmp_path):
    tok.save_pretrained(tmp_path)
    assert "PhysioNet" in (tmp_path / "README.md").read_text()
    other.save_pretrained(tmp_path)
    assert other.fingerprint in (tmp_path / "README.md").read_text()


def test_saving_overwrites_no_other_model_or_readme(tok, tmp_path):
    (tmp_path / "README.md").write_text("My project")
    tok.save_pretrained(tmp_path)
    assert (tmp_path / "README.md").read_text() == "My project"
    (tmp_path / "config.json").write_text('{"model_type": "gpt2"}')
    (tmp_path / "model.safetensors").write_text("its weights")
    tok.save_pretrained(tmp_path)
    assert (tmp_path / "model.safetensors").read_text() == "its weights"
    assert EEGTokenizer.from_pretrained(tmp_path).fingerprint == tok.fingerprint


def test_a_broken_checkpoint_is_refused(tok, tmp_path):
    tok.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"codebook_size": 64}))
    with pytest.raises(EEGTokenizerError, match="config"):
        EEGTokenizer.from_pretrained(tmp_path)
    tok.save_pretrained(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(b"cut")
    with pytest.raises(EEGTokenizerError, match=r"model\.safetensors"):
        EEGTokenizer.from_pretrained(tmp_path)


def test_a_missing_device_is_named():
    with pytest.raises(EEGTokenizerError, match="cuda:99"):
        EEGTokenizer.from_pretrained("lapped-v1", device="cuda:99")


def test_weights_are_as_readable_as_any_new_file(tok, tmp_path):
    (tmp_path / "plain").touch()
    tok.save_pretrained(tmp_path)
    assert len({path.stat().st_mode for path in tmp_path.iterdir()}) == 1


def test_pushing_spares_weights_that_have_no_config(hub, tok):
    hub.commit("lab/plain", "main", {"model.safetensors": b"its weights"})
    tok.push_to_hub("lab/plain", token=TOKEN)
    assert hub.files("lab/plain")["model.safetensors"] == b"its weights"
    assert EEGTokenizer.from_pretrained("lab/plain").fingerprint == tok.fingerprint
