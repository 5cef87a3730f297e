import errno
import signal
import tempfile

import numba
import pytest
from numba.core import caching, event

from eeg_tokenizer.compiled import compiled


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def failing(code):
    def fail(*arguments, **options):
        raise OSError(code, "refused")

    return fail


def is_loaded_from_cache():
    kernel = compiled(double)
    assert kernel(2) == 4
    return bool(kernel.stats.cache_hits)


def test_machine_code_is_cached():
    assert [is_loaded_from_cache(), is_loaded_from_cache()] == [False, True]


def test_it_runs_where_no_folder_can_be_written_to(monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", failing(errno.EROFS))
    assert [is_loaded_from_cache(), is_loaded_from_cache()] == [False, False]


def test_it_runs_with_a_full_quota(monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", failing(errno.EDQUOT))
    assert [is_loaded_from_cache(), is_loaded_from_cache()] == [False, False]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_cache_that_was_cut_short_is_written_again(tmp_path, pattern):
    is_loaded_from_cache()
    for path in tmp_path.rglob(pattern):
        path.write_bytes(path.read_bytes()[:20])
    assert [is_loaded_from_cache(), is_loaded_from_cache()] == [False, True]


def test_ctrl_c_arrives_even_where_the_compiler_would_ignore_it():
    class Careless(event.RecordingListener):
        def on_start(self, _):
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                return

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with event.install_listener("numba:compile", Careless()), pytest.raises(KeyboardInterrupt):
            compiled(double)(2)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
