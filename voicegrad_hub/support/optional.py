"""Packages that only some features need."""

import importlib
import importlib.machinery
import sys
import types
import warnings
from functools import cache
from typing import Any

from .errors import VoiceGradError


@cache
def _hide_broken_torchaudio() -> None:
    """Distill-MOS and `transformers` import torchaudio for things that we never ask of them.

    Its wheels don't load beside a CPU-only build of torch, so there an empty module stands in.
    """
    try:
        importlib.import_module("torchaudio")
    except OSError:
        empty = types.ModuleType("torchaudio")
        empty.__spec__ = importlib.machinery.ModuleSpec("torchaudio", None)
        sys.modules["torchaudio"] = empty
    except ImportError:
        pass


@cache
def require(name: str, purpose: str, extra: str = "train") -> Any:
    """Import a package of one of the extras, or say how to get it."""
    _hide_broken_torchaudio()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # several of the judges use deprecated interfaces
            module = importlib.import_module(name)
    except ImportError as error:
        raise VoiceGradError(
            f"{purpose} needs {name} ({error}). Install it, or the project's `{extra}` extra."
        ) from error
    if name == "transformers":
        module.logging.disable_progress_bar()
    return module
