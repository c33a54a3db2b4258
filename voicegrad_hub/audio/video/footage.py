"""The file that a recording's pictures are in, remembered until its conversion is saved."""

import io
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from ...support.errors import AudioError
from ...support.files import path_of
from ..containers import open_media

if TYPE_CHECKING:
    from av.container import InputContainer


class Footage:
    """A path or a file's content. `offsets` are those of the `Report` on its sound."""

    end = math.inf  # seconds; nothing later is copied

    def __init__(self, name: str, file: Path | bytes, offsets: Sequence[tuple[float, float]] = ((0, 0),)) -> None:
        self.name, self.file, self.offsets = name, file, offsets
        self._version = _version(file.stat()) if isinstance(file, Path) else None

    @classmethod
    def of(cls, name: str, file: IO[bytes], offsets: Sequence[tuple[float, float]]) -> "Footage":
        """For an open file, which may be closed afterwards. One without a path is copied to a temporary file."""
        if isinstance(file, io.BytesIO):
            return cls(name, file.getvalue(), offsets)
        if path := path_of(file):
            return cls(name, path, offsets)
        with ExitStack() as undo:
            with tempfile.NamedTemporaryFile(prefix="voicegrad-", delete=False) as copy:
                undo.callback((path := Path(copy.name)).unlink, missing_ok=True)
                file.seek(0)
                shutil.copyfileobj(file, copy)
            weakref.finalize(footage := cls(name, path, offsets), undo.pop_all().close)
        return footage

    @contextmanager
    def opened(self) -> Iterator["InputContainer"]:
        """Its errors give a cause that the caller puts the output's name to."""
        try:
            file: IO[bytes] = self.file.open("rb") if isinstance(self.file, Path) else io.BytesIO(self.file)
        except OSError as error:
            raise AudioError(f"{self.name}, which has the pictures, can no longer be opened") from error
        with file:
            if self._version and _version(os.fstat(file.fileno())) != self._version:
                raise AudioError(f"{self.name}, which has the pictures, has changed since it was converted")
            try:
                container = open_media(file, fflags="+genpts")  # AVI states only the order of decoding
            except AudioError as error:
                raise no_pictures(self.name) from error
            with container:
                yield container


def no_pictures(name: str) -> AudioError:
    return AudioError(f"{name} has no pictures. Choose a format for sound alone, such as .m4a or .wav")


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns
