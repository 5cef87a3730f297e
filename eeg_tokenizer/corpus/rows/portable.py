"""A tokenizer on its way to other processes."""

import json
import os
from functools import cache
from typing import Any

import multiprocess
import safetensors.torch
import torch
from threadpoolctl import threadpool_limits
from transformers import AutoConfig

from ...codecs.auto import AutoCodec, moved_to
from ...tokenizer import EEGTokenizer

_IMPORTED_BY = os.getpid()
_UNSTABLE_SETTINGS = ("_name_or_path", "architectures", "dtype", "transformers_version")


class PortableTokenizer:
    """Pickles as settings and weights, to the same bytes every time, and readies each worker.

    `device` is where it runs; by default, where the tokenizer is.
    """

    def __init__(self, tokenizer: EEGTokenizer, device: str | None = None) -> None:
        self.device = device or tokenizer.codec.device.type
        self._tokenizer: EEGTokenizer | None = tokenizer
        self._parts: dict[str, Any] = {}
        self._placed = device is None

    def __getstate__(self) -> dict[str, Any]:
        parts = self._parts or _take_apart(self._tokenizer)
        return {"device": self.device, "_tokenizer": None, "_parts": parts, "_placed": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A worker may use torch before it asks for the tokenizer, to format its batch.
        if os.getpid() != _IMPORTED_BY:
            _use_one_thread()

    def __deepcopy__(self, memo: object) -> "PortableTokenizer":
        return self  # streaming data sets copy their functions at every step

    def get(self, rank: int | None = None) -> EEGTokenizer:
        """The tokenizer, ready for this process. `rank` numbers a worker, and picks its GPU."""
        rank = _pool_rank() if rank is None else rank
        if rank is not None or os.getpid() != _IMPORTED_BY:
            _use_one_thread()
        if self._tokenizer is None:
            self._tokenizer = _put_together(**self._parts)
        if not self._placed:
            moved_to(self._tokenizer.codec, _device_for(self.device, rank))
            self._placed = True
        return self._tokenizer


def _device_for(device: str, rank: int | None) -> str:
    """Workers take the GPUs in turn, unless one is named."""
    if device != "cuda" or rank is None:
        return device
    return f"cuda:{rank % max(torch.cuda.device_count(), 1)}"


def _use_one_thread() -> None:
    """Workers share the cores, and a forked one would wait forever for its parent's threads."""
    torch.set_num_threads(1)
    _limit_numpy_threads(os.getpid())


@cache
def _limit_numpy_threads(pid: int) -> None:
    """Once for each process, as it takes milliseconds."""
    threadpool_limits(1, "blas")


def _pool_rank() -> int | None:
    """A number for a worker of `Dataset.map`, which tells its rank only with `with_rank=True`.

    A pool numbers the names of its workers in turn. Any other number spreads them less evenly.
    """
    if multiprocess.parent_process() is None:
        return None
    number = multiprocess.current_process().name.rpartition("-")[2]
    return int(number) if number.isdecimal() else os.getpid()


def _take_apart(tokenizer: Any) -> dict[str, Any]:
    settings = json.loads(tokenizer.codec.config.to_json_string(use_diff=False))
    for name in _UNSTABLE_SETTINGS:
        settings.pop(name, None)
    tensors = tokenizer.codec.state_dict()
    return {
        "settings": json.dumps(settings, sort_keys=True),
        "weights": safetensors.torch.save(
            {name: tensor.to("cpu", copy=True).contiguous() for name, tensor in tensors.items()}
        ),
        "preprocessing": tokenizer.preprocessing,
        "num_codebooks": tokenizer.num_codebooks,
    }


def _put_together(
    settings: str, weights: bytes, preprocessing: Any, num_codebooks: int
) -> EEGTokenizer:
    with torch.random.fork_rng(devices=[]):
        codec = AutoCodec.from_config(AutoConfig.for_model(**json.loads(settings)))
    codec.load_state_dict(safetensors.torch.load(weights))
    return EEGTokenizer(codec, preprocessing, num_codebooks=num_codebooks)
