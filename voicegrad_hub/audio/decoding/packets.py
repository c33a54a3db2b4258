"""FFmpeg's packets as sound with a time to it. One that cannot be decoded does not stop the rest."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..mel import Samples
from .containers.content import Part
from .limits import MAX_CHANNELS, MAX_RATE, MIN_RATE

if TYPE_CHECKING:
    from av import AudioFrame, AudioStream, Packet
    from av.container import InputContainer

_RETRIES = 64  # failures to find a packet, in a row
_UNCHECKED = ("aac", "ac3", "eac3", "mp1", "mp2", "mp3", "opus", "wma")  # codecs that may decode damage as a blast
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_BLAST = 8.0  # times full scale


@dataclass
class Decoded:
    time: float | None  # seconds, by the file's clock
    seconds: float
    place: int  # of its packet, in bytes
    rate: int = 0
    block: Samples | None = None  # (frames, channels), or None if it is lost


def _packets(container: "InputContainer", stream: "AudioStream") -> Iterator["Packet | None"]:
    """None stands for bytes that made no packet."""
    import av

    failures = 0
    while failures < _RETRIES:
        try:
            for packet in container.demux(stream):
                failures *= not packet.size
                yield packet
            return
        except IndexError:  # PyAV's, after the last packet, if a track has appeared since the file was opened
            return
        except av.FFmpegError:
            failures += 1
            yield None


def _samples(frame: "AudioFrame") -> Samples:
    """(frames, channels). FFmpeg's own converter has threads, and lives on until garbage is collected."""
    kind, channels = np.dtype(_SAMPLE_TYPES[frame.format.packed.name]), frame.layout.nb_channels
    planes: Any = frame.planes
    if frame.format.is_planar:
        block = np.stack([np.frombuffer(plane, kind, frame.samples) for plane in planes], axis=1)
    else:
        block = np.frombuffer(planes[0], kind, frame.samples * channels).reshape(-1, channels)
    scale = np.float32(1 if kind.kind == "f" else 2.0 ** (8 * kind.itemsize - 1))
    with np.errstate(over="ignore", invalid="ignore"):
        return block.astype(np.float32) / scale - np.float32(kind.kind == "u")


def decoded(container: "InputContainer", stream: "AudioStream", part: Part) -> Iterator[Decoded]:
    import av

    codec = stream.codec_context
    codec.thread_count = 1  # a forked child that frees a decoder would wait for ever on threads that it lacks
    if codec.name in ("flac", "wavpack"):
        codec.options = {"err_detect": "crccheck+explode"}
    unchecked, blanks = codec.name.startswith(_UNCHECKED), deque(part.blanks)
    begun, place, time_base = False, 0, float(stream.time_base or 0)
    for packet in _packets(container, stream):
        if packet is None:
            yield Decoded(None, 0, place)
            continue
        place = place if packet.pos is None else packet.pos
        time = None if packet.pts is None else packet.pts * time_base
        lost = Decoded(time, (packet.duration or 0) * time_base, place)
        while blanks and blanks[0].stop <= place:
            blanks.popleft()
        if packet.size and blanks and place in blanks[0]:
            codec.flush_buffers()  # an MP3 frame borrows bytes from those before it
            yield lost
            continue
        if packet.is_corrupt and codec.name[:3] != "pcm":  # for PCM, that only means a short last packet
            yield Decoded(None, 0, place)
        try:
            for frame in packet.decode():
                assert isinstance(frame, av.AudioFrame)
                rate, channels = frame.sample_rate, frame.layout.nb_channels
                if begun and not (MIN_RATE <= rate <= MAX_RATE and channels <= MAX_CHANNELS):
                    yield lost
                    continue
                block, begun = _samples(frame), True
                if unchecked and not np.abs(block).max(initial=0) < _BLAST:
                    yield lost
                else:
                    yield Decoded(frame.time, len(block) / rate, place, rate, block)
        except (av.FFmpegError, ValueError):
            yield lost


def retimed(sounds: Iterator[Decoded], holes: list[int], end: float | None) -> Iterator[Decoded]:
    """For Ogg. FFmpeg times a page from the end of the one before, so a page that follows a hole comes too early."""
    ahead, held = deque(holes), list[Decoded]()

    def ending_at(time: float | None) -> list[Decoded]:
        for sound in reversed(held):
            if time is not None:
                sound.time = time = time - sound.seconds
        return held

    for sound in sounds:
        if held and sound.place != held[0].place:
            yield from ending_at(sound.time)
            held = []
        if held or ahead and sound.place >= ahead[0]:
            held.append(sound)
            while ahead and sound.place >= ahead[0]:
                ahead.popleft()
        else:
            yield sound
    yield from ending_at(end)
