"""A tokenizer on its way to other processes."""

import json
import os
from typing import Any

import safetensors.torch
import torch
from threadpoolctl import threadpool_limits
from transformers import AutoConfig

from ...codecs.auto import AutoCodec, moved_to
from ...tokenizer import EEGTokenizer

_IMPORTED_BY = os.getpid()  # any other process is a fork
_UNSTABLE_SETTINGS = ("_name_or_path", "architectures", "dtype", "transformers_version")


class PortableTokenizer:
    """Pickles as settings and weights, to the same bytes every time, and readies each worker.

    `device` is where it runs; by default, where the tokenizer is.
    """

    def __init__(self, tokenizer: EEGTokenizer, device: str | None = None) -> None:
        self.device = device or tokenizer.codec.device.type
        self._tokenizer = tokenizer
        self._ready_in = None if device else os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        tokenizer, codec = self._tokenizer, self._tokenizer.codec
        config = json.loads(codec.config.to_json_string(use_diff=False))
        stable = {name: value for name, value in config.items() if name not in _UNSTABLE_SETTINGS}
        tensors = {n: t.to("cpu", copy=True).contiguous() for n, t in codec.state_dict().items()}
        parts = json.dumps(stable, sort_keys=True), safetensors.torch.save(tensors)
        return _unpickle, (*parts, tokenizer.preprocessing, tokenizer.num_codebooks, self.device)

    def __deepcopy__(self, memo: object) -> "PortableTokenizer":
        return self  # streaming data sets copy their functions at every step

    def get(self, rank: int | None = None) -> EEGTokenizer:
        """The tokenizer, ready for this process. A worker gives its `rank` in its first call."""
        if self._ready_in != os.getpid():
            if rank is not None or os.getpid() != _IMPORTED_BY:
                _use_one_thread()
            device = self.device
            if device == "cuda" and rank is not None:  # workers take the GPUs in turn
                device = f"cuda:{rank % max(torch.cuda.device_count(), 1)}"
            moved_to(self._tokenizer.codec, device)
            self._ready_in = os.getpid()
        return self._tokenizer


def _unpickle(
    config: str, weights: bytes, preprocessing: Any, depth: int, device: str
) -> PortableTokenizer:
    if os.getpid() != _IMPORTED_BY:
        _use_one_thread()
    with torch.random.fork_rng(devices=[]):
        codec = AutoCodec.from_config(AutoConfig.for_model(**json.loads(config)))
    codec.load_state_dict(safetensors.torch.load(weights))
    return PortableTokenizer(EEGTokenizer(codec, preprocessing, num_codebooks=depth), device)


def _use_one_thread() -> None:
    """Workers share the cores, and a forked one would wait forever for its parent's threads."""
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")
