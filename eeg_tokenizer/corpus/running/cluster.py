"""Workers on a Dask cluster that shares a disk with this machine.

When a worker dies, Dask suspects every task that was waiting on it. So tasks leave a mark on the
disk while they run, and only one that finds its own marks is blamed.
"""

import itertools
import os
import pickle
import shutil
import socket
import threading
import uuid
from collections import deque
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import EEGTokenizerError, OutputError, first_line, import_extra
from ..rows.encoder import RowEncoder
from ..stamps import digest
from .tasks import ATTEMPTS, WORKER_DIED, Task, run_task

if TYPE_CHECKING:
    import distributed
else:
    distributed = import_extra("distributed", "dask", "--scheduler")

TASKS_IN_FLIGHT = 4096  # enough for a thousand cores, and light on the scheduler
MOST_SUBMISSIONS = 8  # for when workers die before they can leave a mark

_LOST = (CancelledError, distributed.client.ClosedClientError, distributed.comm.CommClosedError)

_loading = threading.Lock()
_retrying = threading.Lock()


class ClusterWorkers:
    """`scratch` is a folder on the shared disk, which must exist by the time that tasks run."""

    def __init__(self, encoder: RowEncoder, address: str, scratch: Path) -> None:
        self._address = address
        self._name = f"eeg-tokenizer-{uuid.uuid4().hex}"
        self._marks = scratch / f".partial-{self._name}"
        self._running: dict[Any, tuple[Task, Path, int]] = {}  # by future: task, mark, submissions
        try:
            self._client = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise EEGTokenizerError(
                f"Cannot reach a Dask scheduler at {address} ({first_line(error)}); give the "
                "address that `dask scheduler` printed."
            ) from error
        try:
            # Unlike scattered data, a plugin reaches workers that join late or are restarted.
            self._client.register_plugin(_EncoderPlugin(pickle.dumps(encoder)), name=self._name)
        except Exception as error:  # whatever a worker raised
            self._client.close()
            raise _installation_error(error) from error

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(Exception):  # the scheduler may be gone, and the work is safe
                self._client.cancel(list(self._running))
                self._client.unregister_worker_plugin(self._name)
        self._client.close()
        shutil.rmtree(self._marks, ignore_errors=True)

    def run(self, tasks: deque[Task]) -> Iterator[tuple[Task, str | None]]:
        finished = distributed.as_completed(loop=self._client.loop)
        try:
            while tasks or self._running:
                while tasks and len(self._running) < TASKS_IN_FLIGHT:
                    finished.add(self._submit(tasks.popleft(), self._marks / uuid.uuid4().hex, 1))
                future = next(finished)
                task, mark, submissions = self._running.pop(future)
                try:
                    result = future.result()
                except distributed.KilledWorker:
                    if submissions < MOST_SUBMISSIONS:
                        finished.add(self._submit(task, mark, submissions + 1))
                        continue
                    result = WORKER_DIED
                except (EEGTokenizerError, OSError, *_LOST):
                    raise
                except Exception as error:  # whatever the scheduler or a worker raised
                    raise _installation_error(error) from error
                yield task, result
        except _LOST as error:
            raise EEGTokenizerError(
                f"Lost the Dask scheduler at {self._address}; run the same command again to "
                "finish the job."
            ) from error

    def _submit(self, task: Task, mark: Path, submissions: int) -> Any:
        # Pickled, or Dask would take the dataclass apart to look for futures.
        future = self._client.submit(_work, self._name, pickle.dumps(task), mark, pure=False)
        self._running[future] = (task, mark, submissions)
        return future


class _EncoderPlugin(distributed.WorkerPlugin):
    """Keeps the encoder on a worker, unpacked by the first task so as not to stall heartbeats."""

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self.encoder: RowEncoder | None = None


def _work(name: str, task: bytes, mark: Path) -> str | None:
    plugin = distributed.get_worker().plugins[name]
    try:
        mark.parent.mkdir(exist_ok=True)
    except FileNotFoundError as error:
        raise OutputError("A Dask worker cannot see the output; write to a shared disk.") from error
    with _loading:
        if plugin.encoder is None:
            encoder = pickle.loads(plugin.packed)
            encoder.tokenizer.get(_claim_rank(mark.parent))
            plugin.encoder = encoder
    deaths = mark.stat().st_size if mark.exists() else 0
    if deaths >= ATTEMPTS:
        return WORKER_DIED
    # Tasks that died together in one worker's threads try again one at a time.
    with _retrying if deaths else nullcontext():
        mark.write_bytes(bytes(deaths + 1))
        try:
            return run_task(pickle.loads(task), plugin.encoder)
        finally:
            mark.unlink(missing_ok=True)


def _claim_rank(marks: Path) -> int:
    """Number this worker among those that see the same GPUs. Its name in Dask may be any text."""
    job = [os.environ.get(name) for name in ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_ID")]
    machine = digest(socket.gethostname(), job)
    for rank in itertools.count():
        with suppress(FileExistsError):
            (marks / f"worker-{machine}-{rank}").mkdir()
            break
    return rank


def _installation_error(error: Exception) -> EEGTokenizerError:
    return EEGTokenizerError(
        f"The Dask cluster cannot do the work ({first_line(error)}); install the same "
        "eeg-tokenizer for its scheduler and all its workers."
    )
