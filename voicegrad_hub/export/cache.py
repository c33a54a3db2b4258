"""Exports that are made once and kept, for the demo's Live tab."""

import atexit
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from huggingface_hub import cached_assets_path
from huggingface_hub.utils import WeakFileLock

from ..hub.locating import WEIGHTS_FILE
from ..hub.saving import config_file
from ..hub.space import LIVE_FOLDER
from ..support.errors import VoiceGradError
from ..web import PAGE_FILES

_PACKAGE = Path(__file__).parents[1]
_STAMP = "fingerprint.txt"
_SHAPES_THE_EXPORT = ("audio", "conversion", "export", "formats", "networks")  # folders of the package


def _fingerprint(checkpoint: Path) -> str:
    """A hash of the checkpoint, and of the code that exports it."""
    code = [file for folder in _SHAPES_THE_EXPORT for file in (_PACKAGE / folder).rglob("*.py")]
    files = config_file(checkpoint), checkpoint / WEIGHTS_FILE, *PAGE_FILES, *code
    # Sorted, since Windows orders paths differently from the Space that it pushes to.
    return hashlib.sha256(b"".join(sorted(hashlib.sha256(file.read_bytes()).digest() for file in files))).hexdigest()


def export_folder(checkpoint: Path) -> Path:
    """Where the checkpoint's export is, or will be: beside the package if `push-space` put it there, or in a cache."""
    fingerprint, stamp = _fingerprint(checkpoint), _PACKAGE.parent / LIVE_FOLDER / _STAMP
    if stamp.is_file() and stamp.read_text() == fingerprint:
        return stamp.parent
    return cached_assets_path("voicegrad", subfolder="exports") / fingerprint


def _export_apart(checkpoint: Path, output: Path) -> None:
    """Tracing changes PyTorch's global state, so another process does it."""
    with subprocess.Popen(
        [sys.executable, "-m", "voicegrad_hub.cli", "export", f"--model={checkpoint.resolve()}", f"--output={output}"],
        cwd=_PACKAGE.parent,  # where a Space has the package
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        stderr=subprocess.PIPE,
        errors="replace",
    ) as process:
        atexit.register(process.kill)
        said = process.communicate()[1]
    if process.returncode:
        raise VoiceGradError(f"The model could not be exported for the browser. {said.strip()}")


def export_into(checkpoint: Path, folder: Path) -> None:
    """Make `folder`, which `export_folder` named, unless it exists. It appears whole or not at all."""
    if folder.is_dir():
        return
    with WeakFileLock(folder.with_suffix(".lock")):
        if not folder.is_dir():  # or another process has made it meanwhile
            shutil.rmtree(partial := folder.with_suffix(".partial"), ignore_errors=True)
            _export_apart(checkpoint, partial)
            (partial / _STAMP).write_text(folder.name)
            partial.rename(folder)


def cached_export(checkpoint: Path) -> dict[str, bytes]:
    """Each file's content, by its name."""
    export_into(checkpoint, folder := export_folder(checkpoint))
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}
