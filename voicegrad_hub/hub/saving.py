"""Replacing a folder's weights and config as one, though a file system replaces only one file at a time.

Both are first written in full beside the old ones. Renaming the weights is the moment at which the new checkpoint takes
the old one's place. Until its config is renamed too, that waits under a name made from a hash of the new weights and
the old config, and `config_file` finds it there. With any other pair of files, a waiting config means nothing.
"""

import hashlib
import os
from pathlib import Path

from ..support.errors import CheckpointError
from ..support.files import locked, sync_folder, write_durably
from .locating import CONFIG_FILE, WEIGHTS_FILE

_WAITING = "config.{}.pending"
_PARTIAL_CONFIG, _PARTIAL_WEIGHTS = f".{CONFIG_FILE}.partial", f".{WEIGHTS_FILE}.partial"


def _waiting_config(folder: Path, weights: Path) -> Path:
    digest = hashlib.sha256()
    for path in filter(Path.is_file, (weights, folder / CONFIG_FILE)):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return folder / _WAITING.format(digest.hexdigest()[:16])


def _all_waiting(folder: Path) -> list[Path]:
    return list(folder.glob(_WAITING.format("[0-9a-f]" * 16)))


def config_file(folder: Path) -> Path:
    """The config of the folder's weights: config.json, unless a save was killed just before it renamed that."""
    try:
        if (waiting := _all_waiting(folder)) and (path := _waiting_config(folder, folder / WEIGHTS_FILE)) in waiting:
            return path
    except OSError as error:
        raise CheckpointError(f"Cannot read {error.filename or folder}: {error.strerror}.") from error
    return folder / CONFIG_FILE


def _settle(folder: Path) -> None:
    """Finish a save that has replaced the weights, and clear away one that has not."""
    if (config := config_file(folder)).name != CONFIG_FILE:
        os.replace(config, folder / CONFIG_FILE)
    for path in (*_all_waiting(folder), folder / _PARTIAL_CONFIG, folder / _PARTIAL_WEIGHTS):
        path.unlink(missing_ok=True)


def replace_checkpoint(folder: Path, config: bytes, weights: bytes) -> None:
    """Wherever this stops, the folder holds the old checkpoint or the new. Two saves to one folder take turns."""
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        _settle(folder)
        try:
            write_durably(folder / _PARTIAL_WEIGHTS, weights)
            write_durably(folder / _PARTIAL_CONFIG, config)
            waiting = _waiting_config(folder, folder / _PARTIAL_WEIGHTS)
            for old, new in (
                (folder / _PARTIAL_CONFIG, waiting),
                (folder / _PARTIAL_WEIGHTS, folder / WEIGHTS_FILE),
                (waiting, folder / CONFIG_FILE),
            ):
                os.replace(old, new)
                sync_folder(folder)  # or a power cut could keep a later rename and lose this one
        finally:
            _settle(folder)
