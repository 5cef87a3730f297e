"""What the library raises and warns. A message is one line: what was found, and what to do."""

import inspect
import os
import warnings
from importlib import import_module
from pathlib import Path
from types import ModuleType

_PACKAGE = str(Path(__file__).parent) + os.sep


class EEGTokenizerError(Exception):
    """The base of every error that a user's input can cause."""


class ArgumentError(EEGTokenizerError, ValueError):
    """An argument is missing, out of range or of the wrong shape."""


class RecordingError(EEGTokenizerError):
    """A recording cannot be read, or holds no EEG."""


class CheckpointError(EEGTokenizerError):
    """A checkpoint cannot be found, loaded, converted or published."""


class TokenError(EEGTokenizerError):
    """Tokens are damaged, of a newer format, or made by another codec."""


class OutputError(EEGTokenizerError):
    """A result cannot be written where it was asked for."""


class EEGTokenizerWarning(UserWarning):
    """Something was assumed about a recording, or lost from it."""


def warn(message: str | EEGTokenizerWarning) -> None:
    """Warn at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EEGTokenizerWarning, stacklevel=level)


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise EEGTokenizerError(
            f"{purpose} needs {module}; install the '{extra}' extra: "
            f"pip install '.[{extra}]' in a clone of eeg-tokenizer."
        ) from error
