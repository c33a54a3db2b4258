"""Finding a checkpoint: the bundled one, a folder, or a repository on the Hugging Face Hub."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..support.errors import CheckpointError, VoiceGradError

BUNDLED = Path(__file__).parents[1] / "pretrained"
CONFIG_FILE, WEIGHTS_FILE, CARD_FILE = "config.json", "model.safetensors", "README.md"


@contextmanager
def hub_errors(action: str) -> Iterator[None]:
    """Turn the Hub client's errors, which include its HTTP library's, into ours."""
    try:
        yield
    except Exception as error:
        from_client = type(error).__module__.startswith(("huggingface_hub", "http", "requests"))
        expected = isinstance(error, OSError | ValueError | RuntimeError)  # Xet's transfers fail with the last
        if isinstance(error, VoiceGradError) or not (from_client or expected):
            raise
        raise CheckpointError(f"Cannot {action}: {' '.join(str(error).split()) or type(error).__name__}") from error


def hub_id(name: str | os.PathLike[str] | None) -> str | None:
    """`name`, if `locate` takes it from the Hub."""
    return name if isinstance(name, str) and not Path(name).expanduser().is_dir() else None


def locate(name: str | os.PathLike[str] | None, **hub_options: Any) -> Path:
    """The folder that holds a model's config and weights, after downloading them if need be."""
    if name is None:
        return BUNDLED
    if (folder := Path(name).expanduser()).is_dir():
        return folder
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*/[\w.-]+", name) or folder.exists():
        raise CheckpointError(f"The model {os.fspath(name)!r} is neither a folder nor a Hub id such as 'owner/name'.")
    return download(name, **hub_options)


def download(name: str, **hub_options: Any) -> Path:
    """The folder in the cache that holds a Hub model's config and weights."""
    from huggingface_hub import hf_hub_download

    with hub_errors(f"get the model {name!r} from the Hub, and no folder has that name"):
        snapshot = Path(hf_hub_download(name, CONFIG_FILE, **hub_options)).parent
        # The snapshot is named after its commit, so a push between the two downloads cannot mix two models.
        hf_hub_download(name, WEIGHTS_FILE, **{**hub_options, "revision": snapshot.name})
    return snapshot
