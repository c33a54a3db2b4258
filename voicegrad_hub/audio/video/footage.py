"""The file that a recording's pictures are in, remembered until its conversion is saved."""

import io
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

if TYPE_CHECKING:
    from av import VideoStream
    from av.container import InputContainer

# FFmpeg's readers for files that hold their own pictures. Playlists and the like are not among them.
_OPTIONS = {"format_whitelist": "asf,avi,flv,matroska,mov,mpeg,mpegts,ogg", "protocol_whitelist": "none"}


class Footage:
    """A path or a file's content. `offsets` are those of the `Report` on its sound."""

    def __init__(self, name: str, file: Path | bytes, offsets: Sequence[tuple[float, float]] = ((0, 0),)) -> None:
        self.name, self.file, self.offsets = name, file, offsets
        self._version = _version(file.stat()) if isinstance(file, Path) else None

    @classmethod
    def of(cls, name: str, file: IO[bytes], start: int, offsets: Sequence[tuple[float, float]]) -> "Footage":
        """For an open file, which may be closed afterwards. One without a path is copied to a temporary file."""
        if isinstance(file, io.BytesIO):
            return cls(name, file.getvalue()[start:], offsets)
        if not start and (path := path_of(file)):
            return cls(name, path, offsets)
        with ExitStack() as undo:
            with tempfile.NamedTemporaryFile(prefix="voicegrad-", delete=False) as copy:
                undo.callback((path := Path(copy.name)).unlink, missing_ok=True)
                file.seek(start)
                shutil.copyfileobj(file, copy)
            weakref.finalize(footage := cls(name, path, offsets), undo.pop_all().close)
        return footage

    @contextmanager
    def opened(self) -> Iterator["InputContainer"]:
        """Its errors give a cause that the caller puts the output's name to."""
        import av

        with ExitStack() as stack:
            file: IO[bytes]
            try:
                if isinstance(self.file, Path):  # by its descriptor, so that only the content decides the format
                    descriptor = stack.enter_context(self.file.open("rb")).fileno()
                    file = stack.enter_context(open(descriptor, "rb", closefd=False))
                    if _version(os.fstat(descriptor)) != self._version:
                        raise AudioError(f"{self.name}, which has the pictures, has changed since it was converted")
                else:
                    file = io.BytesIO(self.file)
            except OSError as error:
                raise AudioError(f"{self.name}, which has the pictures, can no longer be opened") from error
            try:
                options = {**_OPTIONS, "fflags": "+genpts"}  # AVI states only the order of decoding
                container = stack.enter_context(av.open(file, "r", container_options=options, metadata_errors="ignore"))
            except (av.FFmpegError, ValueError) as error:
                raise no_pictures(self.name) from error
            yield container


def is_film(stream: "VideoStream") -> bool:
    """An album's cover is also a stream of pictures."""
    return not stream.disposition & type(stream.disposition).attached_pic


def no_pictures(name: str) -> AudioError:
    return AudioError(f"{name} has no pictures. Choose a format for sound alone, such as .m4a or .wav")


def _version(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns
