"""A file's bytes, and parts spliced from them, without holding either in memory."""

import io
import os
import re
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import IO, Any

_WINDOW = 1 << 16  # bytes
_LONGEST_MATCH = 1024  # bytes
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class Content:
    """A seekable file, from its present position. It is not mapped, as a mapped file counts as memory in use."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._origin = file, file.tell()
        self.size = max(file.seek(0, os.SEEK_END) - self._origin, 0)
        self._start, self._window = 0, b""

    def at(self, start: int, count: int) -> bytes:
        """Fewer than `count` bytes at the file's end."""
        if not 0 <= start < self.size:
            return b""
        if start < self._start or start + count > self._start + len(self._window):
            self._file.seek(self._origin + start)
            self._start, self._window = start, self._file.read(max(count, _WINDOW))
        return self._window[start - self._start : start - self._start + count]

    def matches(self, pattern: re.Pattern[bytes], start: int, stop: int | None = None) -> Iterator[int]:
        """Each place from `start` to `stop` where the pattern begins."""
        stop = self.size if stop is None else stop
        for base in range(start, stop, _WINDOW - _LONGEST_MATCH):
            window, offset, reach = self.at(base, _WINDOW), 0, min(_WINDOW - _LONGEST_MATCH, stop - base)
            while (match := pattern.search(window, offset, reach + _LONGEST_MATCH)) and match.start() < reach:
                yield base + match.start()
                offset = match.start() + 1

    def find(self, pattern: re.Pattern[bytes], start: int) -> int:
        """The first such place, or the file's end."""
        return next(self.matches(pattern, start), self.size)


@dataclass
class Part:
    """One recording of those in a file. Its places count the bytes of its own pieces."""

    pieces: list[range | bytes] = field(default_factory=list)  # stretches of the file, and repairs
    size: int = 0
    format: str | None = None  # FFmpeg's name for it, where guessing could fail
    indexed: bool = False  # an MP3's length is stated, not estimated
    stated: float | None = None  # the length that a wrong header gave, over the true one
    blanks: list[range] = field(default_factory=list)  # packets that only hold the time of lost ones
    holes: list[int] = field(default_factory=list)  # where something is missing
    untimed: int | None = None  # where its timestamps stop being true
    cut: bool = False  # it stops in the middle of something
    ruined_end: bool = False  # its last bytes are there, but cannot be used

    def add(self, piece: range | bytes) -> "Part":
        last = self.pieces[-1] if self.pieces else None
        if isinstance(piece, range) and isinstance(last, range) and last.stop == piece.start:
            self.pieces[-1] = range(last.start, piece.stop)
        elif piece:
            self.pieces.append(piece)
        self.size += len(piece)
        return self


class Spliced(io.RawIOBase):
    """A part as a file. It has no name, so only its content can decide its format."""

    def __init__(self, content: Content, part: Part) -> None:
        self._content, self._part, self._position = content, part, 0
        self._starts = [0, *accumulate(map(len, part.pieces))]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = min(max((0, self._position, self._part.size)[whence] + offset, 0), 1 << 62)
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, done = memoryview(buffer), 0
        while done < len(view) and self._position < self._part.size:
            index = bisect_right(self._starts, self._position) - 1
            piece = self._part.pieces[index][self._position - self._starts[index] :][: len(view) - done]
            if not (found := self._content.at(piece.start, len(piece)) if isinstance(piece, range) else piece):
                break  # the file has shrunk
            view[done : done + len(found)] = found
            done, self._position = done + len(found), self._position + len(found)
        return done


def checksum(message: bytes, initial: int = 0) -> int:
    """The CRC of Ogg and MPEG, which is zlib's with the bits in the other order."""
    mirrored = zlib.crc32(message.translate(_MIRRORED), initial ^ 0xFFFFFFFF) ^ 0xFFFFFFFF
    return int.from_bytes(mirrored.to_bytes(4, "little").translate(_MIRRORED), "big")
