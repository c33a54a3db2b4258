"""A folder for visitors' files, in which nothing stays for long.

Gradio's own sweeper stops for good if a file arrives while it runs, and knows only the files of finished uploads.
"""

import atexit
import os
import re
import secrets
import shutil
import threading
import time
from contextlib import suppress
from pathlib import Path

from gradio.utils import get_upload_folder

KEPT_MINUTES, SWEEP_SECONDS = 15, 30
_PREFIX = "voicegrad-recordings-"
_OURS = re.compile(f"{_PREFIX}[0-9a-f]{{32}}")


def sweep(cache_folder: Path, before: float) -> None:
    """Delete the demo's files that were last written before that time, including those of a server that crashed.

    Other apps share Gradio's cache, so only the demo's own folders are entered.
    """
    for folder in cache_folder.glob(f"{_PREFIX}*"):
        if not _OURS.fullmatch(folder.name) or os.path.islink(folder):
            continue
        for parent, folders, files in os.walk(folder, topdown=False):
            for names, remove in ((files, os.unlink), (folders, os.rmdir)):
                for name in names:
                    with suppress(OSError):  # it has just gone, is in use, or is a folder with something newer in it
                        status = os.lstat(path := os.path.join(parent, name))
                        if max(status.st_mtime, status.st_ctime) < before:
                            remove(path)


def open_storage(lifetime: float, period: float) -> Path:
    """Make Gradio keep its files in a new folder, from which each is deleted within `lifetime` seconds, or at exit."""
    shared = Path(get_upload_folder()).resolve()
    if _OURS.fullmatch(shared.name):  # `gradio app.py` is reloading
        return shared
    (folder := shared / f"{_PREFIX}{secrets.token_hex(16)}").mkdir(mode=0o700, parents=True)
    os.environ["GRADIO_TEMP_DIR"] = str(folder)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)

    def keep_sweeping() -> None:
        while True:
            with suppress(OSError):
                sweep(shared, time.time() - max(lifetime - 2 * period, 0))  # one period is spare, for a late sweep
            time.sleep(period)

    threading.Thread(target=keep_sweeping, name="voicegrad-sweeper", daemon=True).start()
    return folder
