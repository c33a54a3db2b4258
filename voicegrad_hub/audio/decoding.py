"""Audio files as streams of blocks. The content decides the format, and nothing but the file itself is opened."""

import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import soundfile

from ..support.errors import AudioError
from .mel import Samples

if TYPE_CHECKING:
    from av import AudioStream
    from av.container import InputContainer

Block = tuple[int, Samples]
"""A sample rate, and (frames, channels) at that rate."""

# FFmpeg's readers for files that hold their own sound. Playlists, concat scripts and the like are not among them.
_CONTAINERS = "aac,ac3,aiff,amr,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,ogg,w64,wav,wv"
_STATES_ITS_LENGTH = ("aiff", "caf", "flac", "matroska", "mov")
_BLOCK = 1 << 16  # frames
_GAP = 0.08  # seconds; a smaller jump in the timestamps is jitter
_SLACK = 0.2  # seconds by which codecs' padding may make a whole file seem short
_TRUNCATED = "it is truncated or damaged"


def decode(path: Path, max_seconds: float, track: int | None) -> Iterator[Block]:
    """Raises AudioError with a cause that the caller puts the file's name to."""
    if path.is_dir():
        raise AudioError("it is a folder")
    if path.exists() and not path.is_file():
        raise AudioError("it is not a regular file")
    with open(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb") as file:  # so that it has no name to go by
        size, head = os.fstat(file.fileno()).st_size, file.read(12)
        if not size:
            raise AudioError("it is empty")
        if head[:4] == b"RIFF" and head[8:] == b"WAVE" and _check_wav(file, size):
            file.seek(0)
            try:
                sound = soundfile.SoundFile(file)
            except soundfile.SoundFileError:
                pass  # a codec that only FFmpeg knows, or nothing does
            else:
                with sound:
                    check_length(sound.frames / sound.samplerate, max_seconds)
                    while len(block := sound.read(_BLOCK, dtype="float32", always_2d=True)):
                        yield sound.samplerate, block
                return
        if head[:4] == b"OggS":
            _check_ogg(file, size)
        file.seek(0)
        yield from _decode_with_ffmpeg(file, max_seconds, track)


def check_length(seconds: float, max_seconds: float) -> None:
    if seconds > max_seconds:
        limit = f"{max_seconds / 3600:g} hours" if max_seconds > 3600 else f"{max_seconds:g} seconds"
        raise AudioError(f"it is longer than the limit of {limit}")


def _check_wav(file: BinaryIO, size: int) -> bool:
    """Whether the header states a length. One that was written to a pipe has a placeholder."""
    while len(header := file.read(8)) == 8:
        name, length = struct.unpack("<4sI", header)
        if name == b"data":
            if length == 0 or length == 0xFFFFFFFF or 0x7FFF0000 <= length <= 0x80000000:
                return False
            if file.tell() + length > size:
                raise AudioError(_TRUNCATED)
            return True
        file.seek(length + length % 2, os.SEEK_CUR)
    raise AudioError(_TRUNCATED)


def _check_ogg(file: BinaryIO, size: int) -> None:
    """Ogg states no length, but its last page must be whole."""
    file.seek(max(size - (1 << 16), 0))
    tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]]):
        raise AudioError(_TRUNCATED)


def _has_mp3_index(file: BinaryIO) -> bool:
    """Without one, an MP3's length is only an estimate."""
    file.seek(0)
    head = file.read(10)
    file.seek(10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:])) if head[:3] == b"ID3" else 0)
    frame = file.read(64)
    file.seek(0)
    return b"Xing" in frame or b"Info" in frame


def _decode_with_ffmpeg(file: BinaryIO, max_seconds: float, track: int | None) -> Iterator[Block]:
    import av

    indexed = _has_mp3_index(file)
    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    try:
        container = av.open(file, "r", container_options=options, metadata_errors="ignore")
    except (av.FFmpegError, OSError) as error:
        raise AudioError("it is not audio in a known format, or it is truncated") from error
    with container:
        stream = container.streams.best("audio") or next(iter(container.streams.audio), None)
        if track is not None:
            stream = dict(enumerate(container.streams.audio, 1)).get(track)
        if not isinstance(stream, av.AudioStream):
            raise AudioError("it has no sound track")
        kind = container.format.name.split(",")[0]
        end = _stated_end(container, stream) if kind in _STATES_ITS_LENGTH or (kind == "mp3" and indexed) else None
        # Beside a picture, sound that starts late keeps its place.
        clock = (container.start_time or 0) / av.time_base if container.streams.video else None
        check_length((end or 0) - (container.start_time or 0) / av.time_base, max_seconds)
        form, to_float = None, av.AudioResampler("flt")
        try:
            for frame in container.decode(stream):
                rate, channels = frame.sample_rate, frame.layout.nb_channels
                if form != (form := (rate, frame.layout.name, frame.format.name)):
                    to_float = av.AudioResampler("flt")
                clock = (frame.time or 0.0) if clock is None else clock
                if (gap := (frame.time or 0) - clock) > _GAP:  # dropped packets would shift all that follows
                    check_length(gap, max_seconds)
                    for left in range(round(gap * rate), 0, -_BLOCK):
                        yield rate, np.zeros((min(left, _BLOCK), channels), np.float32)
                    clock += gap
                parts = [part.to_ndarray().reshape(-1, channels) for part in to_float.resample(frame)]
                block = np.concatenate(parts, dtype=np.float32)
                if kind == "mov" and end and clock < end:
                    block = block[: round((end - clock) * rate)]  # AAC pads its last frame
                clock += len(block) / rate
                yield rate, block
        except (av.FFmpegError, OSError) as error:
            # Tags after the last frame, and a browser's last half-written packet, don't decode and do no harm.
            if form is None or (not end and os.fstat(file.fileno()).st_size - file.tell() > _BLOCK):
                raise AudioError(_TRUNCATED) from error
        if end and (clock or 0) < end - _SLACK:
            raise AudioError(f"{_TRUNCATED}: {clock or 0:.1f} of its {end:.1f} seconds are there")


def _stated_end(container: "InputContainer", stream: "AudioStream") -> float | None:
    """When the file says that its sound ends, in seconds."""
    if stream.duration and stream.time_base:
        return float(((stream.start_time or 0) + stream.duration) * stream.time_base)
    if tagged := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):  # Matroska
        return 3600 * int(tagged[1]) + 60 * int(tagged[2]) + float(tagged[3])
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else None
