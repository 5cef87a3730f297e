"""What tokens keep and lose: read-outs, errors, evoked responses, downstream tasks, the report."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .run import evaluate

__all__ = ["evaluate"]


def __getattr__(name: str) -> Any:
    # Those who want only `metrics` should not pay for torch and matplotlib.
    if name != "evaluate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .run import evaluate

    return evaluate
