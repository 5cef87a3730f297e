import socket
from collections import deque
from contextlib import closing
from multiprocessing import forkserver

import pytest

from eeg_tokenizer import EEGTokenizerError
from tests.corpus.trees import KEYS, read_lines, read_rows, write_recording

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

PRIVATE = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}

# Each worker runs this first. One file kills the first worker to open it; another kills each.
TRAPS = """
import os, signal, sys

def trap(event, arguments):
    path = str(arguments[0]) if event == "open" else ""
    if path.endswith({once!r}) and not os.path.exists({mark!r}):
        os.mkdir({mark!r})
    elif not path.endswith("fatal.edf"):
        return
    os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(trap)
"""


def test_a_cluster_that_loses_workers_gives_the_same_rows(corpus, root, finished, tmp_path):
    write_recording(root / "fatal.edf")
    # Five workers start in all, and this way they share one import of torch.
    forkserver.set_forkserver_preload(
        ["distributed", "eeg_tokenizer.corpus.rows.encoder", "pandas"]
    )
    forkserver.ensure_running()
    settings = {
        "distributed.worker.multiprocessing-method": "forkserver",
        "distributed.scheduler.allowed-failures": 0,  # so that Dask blames the innocent
        "distributed.worker.profile.enabled": False,
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            **PRIVATE,
            local_directory=tmp_path / "dask",
            preload=[TRAPS.format(once=KEYS[3], mark=str(tmp_path / "killed"))],
        ) as cluster,
    ):
        status, _, error = corpus(root, tmp_path / "out", "--scheduler", cluster.scheduler_address)
        assert not any("eeg-tokenizer" in name for name in cluster.scheduler.worker_plugins)
    assert status == 0, error
    assert (tmp_path / "killed").exists()
    assert read_rows(tmp_path / "out") == read_rows(finished)
    assert "worker died" in read_lines(tmp_path / "out/skipped.jsonl")["fatal.edf"]["reason"]
    assert not list(tmp_path.glob("out/.work/.partial-*"))


def test_workers_are_numbered_for_each_set_of_gpus_whatever_their_names(tmp_path, monkeypatch):
    from eeg_tokenizer.corpus.running.cluster import _claim_rank

    assert [_claim_rank(tmp_path) for _ in range(3)] == [0, 1, 2]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    assert _claim_rank(tmp_path) == 0


def test_losing_the_scheduler_ends_the_run_in_a_line(tmp_path):
    from eeg_tokenizer.corpus.running.cluster import ClusterWorkers

    class CloseOnWork(distributed.SchedulerPlugin):
        def update_graph(self, scheduler, **_):
            scheduler.loop.add_callback(scheduler.close)

    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=0, **PRIVATE) as cluster,
    ):
        cluster.scheduler.add_plugin(CloseOnWork())
        with (
            pytest.raises(EEGTokenizerError, match="Lost the Dask scheduler"),
            closing(ClusterWorkers(None, cluster.scheduler_address, tmp_path)) as workers,
        ):
            list(workers.run(deque([print])))


def test_a_cluster_that_cannot_run_the_work_ends_the_run_in_a_line(tmp_path):
    from eeg_tokenizer.corpus.running.cluster import ClusterWorkers

    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", **PRIVATE
        ) as cluster,
        pytest.raises(EEGTokenizerError, match="install the same eeg-tokenizer"),
        closing(ClusterWorkers("no encoder", cluster.scheduler_address, tmp_path)) as workers,
    ):
        list(workers.run(deque([print])))


def test_an_address_without_a_scheduler_gets_one_line(corpus, root, tmp_path):
    with socket.socket() as idle, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        idle.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{idle.getsockname()[1]}"
        status, _, error = corpus(root, tmp_path / "out", "--scheduler", address)
    assert (status, error.count("\n")) == (1, 1)
    assert "Cannot reach a Dask scheduler" in error
    assert not (tmp_path / "out").exists()
