"""Opening a file with FFmpeg: what is accepted, and whether its packets account for its bytes."""

import os
import re
import struct
from typing import IO

import av
from av import AudioStream, VideoStream
from av.container import InputContainer

from ..support.errors import AudioError

# FFmpeg's readers for files that hold their own sound. Playlists, concat scripts and the like are not among them.
_FORMATS = "aac,ac3,aiff,amr,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,ogg,w64,wav,wv"
_STATES_ITS_LENGTH = ("aiff", "au", "caf", "flac", "matroska", "mov", "nistsphere", "ogg", "wav", "wv")
# FFmpeg cuts these formats' stated length down to what is there. It stands so many bytes before the sound.
_SIZE_FIELDS = {"wav": ("<I", 4), "w64": ("<Q", 8), "caf": (">Q", 12)}
_MISREAD_TAGS = ("\x40\0\0\0", "\x38\0\0\0")  # G.721 and NMS ADPCM
_NO_SIZE = 0x7F00_0000  # a writer that cannot go back to its header leaves at least this much, or nothing
_WAV_PACKET = "262144"  # bytes; with the usual few thousand, Python takes longer than the decoding
_SEARCHED = 64 << 20  # bytes after the last packet

HEADER = re.compile(
    rb"(?:RIFF|RIFX|RF64)....(?:WAVE|AVI )|riff\x2e\x91\xcf\x11|FORM....AIF[FC]|caff\0\x01\0\0|NIST_1A\n|OggS\0\x02"
    rb"|fLaC[\0\x80]\0\0\x22|\x1a\x45\xdf\xa3.{1,48}(?:webm|matroska)|\0\0\0.ftyp[ -~]{4}",
    re.DOTALL,
)
TAG = re.compile(rb"ID3[\x02-\x04]\0|APETAGEX|LYRICSBEGIN|\A\0*TAG")


def open_media(file: IO[bytes], **options: str) -> InputContainer:
    """From its start. `file` must be one of `io`'s own, or Ctrl-C in its `read` would look like the end."""
    file.seek(0)
    options |= {"format_whitelist": _FORMATS, "protocol_whitelist": "none", "max_size": _WAV_PACKET}
    try:
        return av.open(file, "r", container_options=options, metadata_errors="ignore")
    except (av.FFmpegError, ValueError) as error:
        raise AudioError("it is not audio in a known format, or its header is damaged or truncated") from error


def kind_of(container: InputContainer) -> str:
    return container.format.name.split(",")[0]


def is_film(stream: VideoStream) -> bool:
    """An album's cover is also a stream of pictures."""
    return not stream.disposition & type(stream.disposition).attached_pic


def size_of(file: IO[bytes]) -> int:
    return file.seek(0, os.SEEK_END)


def is_misread(file: IO[bytes], container: InputContainer, stream: AudioStream) -> bool:
    """Whether it is one of the kinds of WAV that FFmpeg opens, and then decodes as noise. This moves the file."""
    if kind_of(container) != "wav" or not (codec := stream.codec_context):
        return False
    file.seek(0)
    return codec.codec_tag in _MISREAD_TAGS or file.read(4) == b"RIFX" and codec.name.endswith("le")


def stated_end(container: InputContainer, stream: AudioStream) -> float | None:
    """When the file says that its sound ends, in seconds. None if FFmpeg could only guess it from the file's size."""
    kind, seconds = kind_of(container), float((stream.duration or 0) * (stream.time_base or 0))
    if kind == "mp3":  # it has a header's length if that needs more bytes than there are
        return seconds if seconds * (stream.bit_rate or 0) / 8 > 1.01 * (container.size or 0) else None
    if kind not in _STATES_ITS_LENGTH:
        return None
    if seconds:
        return seconds + (kind != "flac") * float((stream.start_time or 0) * (stream.time_base or 0))
    if tagged := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):  # Matroska
        return 3600 * int(tagged[1]) + 60 * int(tagged[2]) + float(tagged[3])
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else None


def stated_share(file: IO[bytes], kind: str, sound: range) -> float:
    """How many times the bytes of its `sound` a header states. It is 1 if it states none."""
    if kind not in _SIZE_FIELDS or not sound:
        return 1.0
    packing, distance = _SIZE_FIELDS[kind]
    file.seek(max(sound.start - distance, 0))
    (stated,) = struct.unpack_from(packing, file.read(distance))
    return float(stated / len(sound)) if len(sound) + 32 < stated < _NO_SIZE else 1.0


class Rest:
    """The bytes from the end of the last packet to the end of the file."""

    def __init__(self, file: IO[bytes], start: int) -> None:
        self.size = size_of(file) - start
        file.seek(start)
        self._bytes = file.read(_SEARCHED)

    @property
    def has_another_file(self) -> bool:
        return bool(HEADER.search(self._bytes))

    @property
    def is_metadata(self) -> bool:
        """Whether it is padding, a tag, or a chunk with a name and a size that fits."""
        if self.size < 64 or self.size < 1 << 16 and not any(self._bytes) or TAG.match(self._bytes):
            return True
        if not (chunk := re.match(rb"\0?[\w ]{4}(....)", self._bytes, re.DOTALL)):
            return False
        return min(int.from_bytes(chunk[1], "little"), int.from_bytes(chunk[1], "big")) <= self.size

    @property
    def has_half_a_page(self) -> bool:
        """Whether an Ogg page began and gave no packet. The last one of a whole file may be empty, and says so."""
        page = self._bytes.rfind(b"OggS\0")
        return page > 0 and not int.from_bytes(self._bytes[page + 5 : page + 6]) & 4


MAX_SECONDS = 4 * 3600
MIN_RATE, MAX_RATE = 4_000, 384_000  # Hz
MAX_CHANNELS = 32


class TooLong(AudioError):
    """Unlike damage, this is never worked around."""


def check_length(seconds: float, max_seconds: float) -> None:
    if seconds > max_seconds:
        limit = f"{max_seconds / 3600:g} hours" if max_seconds > 3600 else f"{max_seconds:g} seconds"
        raise TooLong(f"it is longer than the limit of {limit}")


def check_rate(rate: float) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise AudioError(f"its sample rate of {rate:.0f} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
