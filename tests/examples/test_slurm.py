import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock, call

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_a_task_that_is_submitted_again_takes_the_share_it_had(tmp_path):
    (tmp_path / "eeg-tokenizer").write_text('#!/bin/bash\necho "${@: -1} of ${@: -3:1}"\n')
    (tmp_path / "eeg-tokenizer").chmod(0o755)

    def submit(*tasks):
        array = {"COUNT": len(tasks), "MIN": min(tasks), "MAX": max(tasks)}
        shares = []
        for task in tasks:
            env = {f"SLURM_ARRAY_TASK_{k}": str(v) for k, v in (array | {"ID": task}).items()}
            env |= {"SLURM_CPUS_PER_TASK": "1", "PATH": f"{tmp_path}:{os.environ['PATH']}"}
            command = ["bash", EXAMPLES / "slurm_array.sh", "root", tmp_path / "out"]
            shares.append(subprocess.check_output(command, env=env, text=True).strip())
        return shares

    assert submit(3, 7) + submit(4, 5) == ["3 of 25", "7 of 25", "4 of 25", "5 of 25"]
    assert submit(1, 2, 3, 4) == ["0 of 4", "1 of 4", "2 of 4", "3 of 4"]
    assert submit(2, 4) + submit(3) == ["1 of 4", "3 of 4", "2 of 4"]
    assert submit(0, 1) + submit(1) == ["0 of 2", "1 of 2", "1 of 2"]


def test_dask_jobs_are_submitted_anew_once_their_workers_have_ended(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", Mock())
    monkeypatch.setattr("time.sleep", Mock())
    cluster, workers = Mock(), [[], [], ["a"], [], [], ["b"]]

    def wait(seconds):
        if not workers:
            return 3
        cluster.scheduler_info = {"workers": workers.pop(0)}
        raise subprocess.TimeoutExpired("corpus", seconds)

    keep_workers = runpy.run_path(str(EXAMPLES / "slurm_dask.py"))["keep_workers"]
    assert keep_workers(cluster, 5, Mock(wait=wait)) == 3
    assert cluster.scale.mock_calls == [call(jobs=5), call(jobs=0), call(jobs=5)]
