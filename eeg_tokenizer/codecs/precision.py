"""Keeping the settings that a program gave torch for its own model out of a codec's arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

# These belong to the whole process, so the first codec call sets them and the last puts them back.
_PRODUCT_BACKENDS = (
    torch.backends.mkldnn.matmul,  # type: ignore[attr-defined]
    torch.backends.mkldnn.conv,  # type: ignore[attr-defined]
    torch.backends.cuda.matmul,
    torch.backends.cudnn.conv,  # type: ignore[attr-defined]
)
_lock = threading.Lock()
_running_calls = 0
_overridden: list[tuple[Any, str]] = []


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Compute in true float32, whatever autocast, TF32 or the default device are set to."""
    with ExitStack() as stack:
        stack.enter_context(torch.autocast(device.type, enabled=False))
        stack.enter_context(_exact_products())
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def _exact_products() -> Iterator[None]:
    global _running_calls
    with _lock:
        _running_calls += 1
        for backend in _PRODUCT_BACKENDS:
            if backend.fp32_precision in ("tf32", "bf16"):
                _overridden.append((backend, backend.fp32_precision))
                backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        with _lock:
            _running_calls -= 1
            while _overridden and not _running_calls:
                backend, precision = _overridden.pop()
                backend.fp32_precision = precision
