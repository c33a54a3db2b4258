"""What a video has besides its sound: where its pictures are, which of them are hidden, and its subtitles."""

import io
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import IO

import av
from av import Packet
from av.container import InputContainer, OutputContainer
from av.stream import Stream
from av.subtitles.stream import SubtitleStream

from ..support.errors import AudioError
from ..support.files import path_of
from .containers import open_media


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
    def opened(self) -> Iterator[InputContainer]:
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


class HiddenFootage:
    """Says which of one track's packets to copy, in the order of decoding.

    A hidden picture is left out, and with it the few before a cut that are predicted from it. One that the pictures
    after a cut need can stay only where a new edit list hides it again: before the start of an MP4 or MOV file.
    """

    def __init__(self, name: str, origin: float, has_edit_list: bool) -> None:
        self._name, self._origin, self._has_edit_list = name, origin, has_edit_list
        self._key = 0  # the time of the last key frame
        self._gone: int | None = None  # and of the earliest picture since then that was left out

    def copies(self, packet: Packet) -> bool:
        time = packet.pts or 0
        if packet.is_keyframe:
            self._key, self._gone = time, None
        if packet.is_discard:
            if self._has_edit_list and time * packet.time_base < self._origin:
                return True
            if time >= self._key:  # no later picture is predicted from one that comes before its key frame
                self._gone = time if self._gone is None else min(time, self._gone)
            return False
        if self._gone is not None and time > self._gone:
            at_the_start = self._gone * packet.time_base < self._origin
            advice = "Choose .mp4 or .mov, which can" if at_the_start else "Encode the video again first, in an editor"
            raise AudioError(f"{self._name} holds footage that was cut away, and this file could not hide it. {advice}")
        return self._gone is None


Rewrite = Callable[[Packet], Packet | None]

# The forms that each container takes as they are. Any other text is rewritten in the first.
_HELD = {
    "mp4": ("mov_text", "dvd_subtitle"),
    "mov": ("mov_text",),
    "webm": ("webvtt",),
    "matroska": ("subrip", "ass", "webvtt", "dvd_subtitle", "dvb_subtitle", "hdmv_pgs_subtitle"),
}


def add_subtitles(output: OutputContainer, track: SubtitleStream) -> tuple[Stream, Rewrite | None] | None:
    """The new track, and what to do to each packet; or None for pictures of text that the container cannot hold."""
    if not track.codec_context:
        return None
    held = _HELD[output.format.name]
    if track.codec_context.codec.canonical_name in held:
        return output.add_stream_from_template(track), None
    if not track.codec_context.codec.text_sub:
        return None
    decoder = track.codec_context
    decoder.open()
    new = output.add_stream(held[0], time_base=Fraction(1, 1000))
    assert isinstance(new, av.subtitles.stream.SubtitleStream)
    new.codec_context.subtitle_header = decoder.subtitle_header

    def rewrite(packet: Packet) -> Packet | None:
        with suppress(av.FFmpegError):  # a line that cannot be decoded is one that no player showed
            if (lines := decoder.decode2(packet)) and (text := new.codec_context.encode_subtitle(lines)).size:
                text.time_base, text.pts, text.dts = packet.time_base, packet.pts, packet.dts
                text.duration = packet.duration
                return text
        return None

    return new, rewrite
