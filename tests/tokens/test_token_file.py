import json
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.numpy import save_file

from eeg_tokenizer import EEGEncoding, EEGTokenizerError
from eeg_tokenizer.timeline import Annotation, MissingSpan, Segment, length_at
from eeg_tokenizer.tokens.token_file import _checksum


def make_encoding(ch_names=("C3", "C4"), lengths=(700, 30), size=1024, depth=3, **changes):
    frames = sum(length_at(length, 250, 1) for length in lengths)
    count = len(ch_names)
    encoding = EEGEncoding(
        codes=np.random.default_rng(0).integers(size, size=(count, depth, frames)),
        ch_names=list(ch_names),
        groups=[[n] for n in range(count)],
        electrodes=np.ones((count, 2), int),
        positions=np.full((count, 3), np.nan),
        sfreq=250.0,
        frame_rate=1.0,
        codebook_size=size,
        fingerprint="0123456789abcdef",
        segments=[Segment(100.0 * n, length) for n, length in enumerate(lengths)],
    )
    return replace(encoding, **changes)


def assert_same(first, second):
    for field in fields(EEGEncoding):
        np.testing.assert_equal(getattr(first, field.name), getattr(second, field.name))


def rewrite(path, edit):
    with safe_open(path, "numpy") as file:
        metadata, tensors = file.metadata(), {n: file.get_tensor(n) for n in file.keys()}  # noqa: SIM118
    edit(metadata, tensors)
    save_file(tensors, path, metadata)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tokens") / "tokens.safetensors"


@given(
    ch_names=st.lists(st.text(), min_size=1, max_size=4, unique=True),
    lengths=st.lists(st.integers(1, 2000), min_size=1, max_size=3),
    size=st.integers(1, 70000),
    depth=st.integers(1, 5),
    text=st.text(),
    corrections=st.none() | st.binary(min_size=1),
)
def test_every_field_survives(path, ch_names, lengths, size, depth, text, corrections):
    encoding = make_encoding(
        ch_names,
        lengths,
        size,
        depth,
        annotations=[Annotation(0.1, 2.0, text)],
        positions=np.full((len(ch_names), 3), 0.1 if depth % 2 else np.nan),
        missing=[MissingSpan(0, 0, 1)],
        left_out=[(text, "an ECG")],
        clipped={ch_names[0]: 3},
        corrections=corrections,
        max_error_uv=corrections and 0.0,
    )
    encoding.save(path)
    assert_same(EEGEncoding.load(path), encoding)


@given(st.data())
def test_a_changed_byte_is_refused_or_harmless(path, data):
    encoding = make_encoding()
    encoding.save(path)
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    damaged = path.with_name("damaged.safetensors")
    damaged.write_bytes(content)
    try:
        loaded = EEGEncoding.load(damaged)
    except EEGTokenizerError as error:
        assert "\n" not in str(error)
    else:  # a changed fingerprint is refused on decoding
        assert_same(replace(loaded, fingerprint=encoding.fingerprint), encoding)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("shape", [2, 3, 10**12]),
        ("segments", [[0, 10**13]]),
        ("segments", []),
        ("sfreq", 0),
        ("sfreq", 1e300),
        ("groups", [[0], [0]]),
        ("ch_names", ["a", "a"]),
        ("codebook_size", 10**40),
        ("annotations", None),
    ],
)
def test_a_description_that_makes_no_sense_is_refused(tmp_path, name, value):
    def edit(metadata, tensors):
        metadata["description"] = json.dumps(json.loads(metadata["description"]) | {name: value})
        metadata["checksum"] = _checksum(metadata["description"], tensors)

    make_encoding().save(tmp_path / "t")
    rewrite(tmp_path / "t", edit)
    with pytest.raises(EEGTokenizerError):
        EEGEncoding.load(tmp_path / "t")


@pytest.mark.parametrize("kept", [0, 5, 100, -1])
def test_a_cut_file_is_refused(tmp_path, kept):
    path = tmp_path / "t.safetensors"
    make_encoding().save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(EEGTokenizerError, match="cut short"):
        EEGEncoding.load(path)


def test_a_newer_format_advises_to_upgrade(tmp_path):
    make_encoding().save(tmp_path / "t")
    rewrite(tmp_path / "t", lambda metadata, _: metadata.update(format_version="3"))
    with pytest.raises(EEGTokenizerError, match=r"version 3.*upgrade"):
        EEGEncoding.load(tmp_path / "t")


def test_weights_are_neither_read_nor_replaced(tmp_path):
    path = tmp_path / "model.safetensors"
    save_file({"weight": np.ones(3)}, path)
    with pytest.raises(EEGTokenizerError, match="no tokens"):
        EEGEncoding.load(path)
    with pytest.raises(EEGTokenizerError, match="not overwritten"):
        make_encoding().save(path)


def test_a_recording_is_not_replaced(tmp_path):
    (tmp_path / "night.edf").write_bytes(b"samples")
    with pytest.raises(EEGTokenizerError, match="not overwritten"):
        make_encoding().save(tmp_path / "night.edf")
    assert (tmp_path / "night.edf").read_bytes() == b"samples"


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    make_encoding().save(tmp_path / "t")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(EEGTokenizerError, match="No space"):
        make_encoding(depth=1).save(tmp_path / "t")
    assert [path.name for path in tmp_path.iterdir()] == ["t"]
    assert EEGEncoding.load(tmp_path / "t").codes.shape[1] == 3


def test_codes_out_of_range_are_not_saved(tmp_path):
    encoding = make_encoding()
    encoding.codes[0, 0, 0] = 1024
    with pytest.raises(EEGTokenizerError, match="0 to 1023"):
        encoding.save(tmp_path / "t")


def test_times_include_gaps():
    assert make_encoding().times.tolist() == [0, 1, 2, 100]


def test_a_window_keeps_its_own_annotations_and_missing_samples():
    encoding = make_encoding(
        annotations=[Annotation(0.5, 1.0, "a"), Annotation(2.0, 0, "b"), Annotation(2.85, 0, "c")],
        missing=[MissingSpan(1, 200, 300)],
    )
    window = encoding.window(1, 3)
    assert window.segments == [(1.0, 450)]
    assert window.annotations == [(0, 0.5, "a"), (1, 0, "b")]
    assert window.missing == [(1, 0, 50)]
    assert (window.codes == encoding.codes[..., 1:3]).all()
    with pytest.raises(EEGTokenizerError, match="no single segment"):
        encoding.window(2, 4)
    with pytest.raises(EEGTokenizerError, match="whole frames"):
        encoding.window(0.5, 2)
    with pytest.raises(EEGTokenizerError, match="context_frames is -1"):
        encoding.window(0, 2, context_frames=-1)
