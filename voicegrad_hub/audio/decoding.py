"""A file's sound as blocks of samples, by FFmpeg. Each keeps its time, and whatever is lost is reported.

Errors give a cause that the caller puts the file's name to.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

import av
import numpy as np
from av import AudioFrame, AudioStream, Packet
from av.container import InputContainer

from ..support.errors import AudioError
from .containers import (
    MAX_CHANNELS,
    MAX_RATE,
    MIN_RATE,
    TAG,
    Rest,
    check_length,
    check_rate,
    is_film,
    is_misread,
    kind_of,
    open_media,
    size_of,
    stated_end,
    stated_share,
)
from .mel import Samples

Block = tuple[int, Samples]
"""A sample rate, and (frames, channels) at that rate."""

_BLOCK = 1 << 16  # frames
_RETRIES = 64  # failures to find a packet, in a row
_JITTER = 0.08  # seconds; a smaller jump in the timestamps means nothing
_ROUNDING = 0.002  # seconds; the same after damage, and where timestamps count samples
_IN_STEP = 0.005  # seconds by which a video's timestamps may stray unnoted
_SLACK = 0.2  # seconds by which codecs' padding may make a whole file seem short
_RESTART = 60.0  # seconds; a longer jump in a broadcast's clock is a join, not a loss
_PADDING = 8192  # bytes of zeros after the sound that are no loss
_BLAST = 8.0  # times full scale, which a lossy codec gives only for damage
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_JOINED = "it is several files joined end to end, which cannot be read as one. Convert each by itself"


@dataclass
class Report:
    """What was found while reading."""

    losses: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # on what lost no sound
    # In a video: from each of these seconds on, how many seconds the file's clock is ahead.
    offsets: list[tuple[float, float]] = field(default_factory=list)


class Recording:
    """An open file. Its `tracks` count from 1, and the `usual_track` is a player's choice."""

    def __init__(self, file: IO[bytes], max_seconds: float) -> None:
        self._file, self._max_seconds = file, max_seconds
        if not size_of(file):
            raise AudioError("it is empty")
        with open_media(file) as container:
            if not (tracks := container.streams.audio):
                raise AudioError("it has no sound track, or it is truncated")
            self.tracks, best = len(tracks), container.streams.best("audio")
            self.usual_track = next((i for i, each in enumerate(tracks, 1) if each is best), 1)
            _refuse_if_too_long(container, tracks[0], max_seconds)
            if is_misread(file, container, tracks[0]):
                raise AudioError("it is a big-endian, G.721 or NMS ADPCM WAV file. Save it as an ordinary WAV file")

    def blocks(self, track: int, report: Report) -> Iterator[Block]:
        with open_media(self._file) as container:
            reading = _Track(self._file, container, container.streams.audio[track - 1], self._max_seconds)
            for block in reading.read(report):
                place = self._file.tell()
                yield block
                self._file.seek(place)  # another reading may have run meanwhile


def _refuse_if_too_long(container: InputContainer, stream: AudioStream, max_seconds: float) -> None:
    """Before hours are decoded. A header may be wrong, so it is believed once there is a packet past the limit."""
    start, tick = (container.start_time or 0) / av.time_base, float(stream.time_base or 0)
    if tick and (stated_end(container, stream) or 0) - start > max_seconds:
        with suppress(av.FFmpegError, OverflowError):
            container.seek(int((start + max_seconds) / tick), stream=stream)
        with suppress(av.FFmpegError, IndexError):
            for packet in container.demux(stream):
                check_length((packet.pts or 0) * tick - start - 0.1, max_seconds)


def _samples(frame: AudioFrame) -> Samples:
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


class _Track:
    """One reading of one sound track."""

    def __init__(self, file: IO[bytes], container: InputContainer, stream: AudioStream, max_seconds: float) -> None:
        if not stream.codec_context:
            raise AudioError("its sound is in an unknown codec, or it is truncated")
        self.file, self.container, self.stream, self.max_seconds = file, container, stream, max_seconds
        self.kind, self.codec, self.end = kind_of(container), stream.codec_context, stated_end(container, stream)
        self.is_video, self.is_pcm = any(map(is_film, container.streams.video)), self.codec.name.startswith("pcm_")
        self.codec.thread_count = 1  # a forked child that frees a decoder would wait for ever on threads that it lacks
        if self.codec.name in ("flac", "wavpack"):
            self.codec.options = {"err_detect": "crccheck+explode"}
        self.bytes = range(0)  # from the first packet of any track to the end of the last
        self.sizes: set[int] = set()  # of the packets before the last
        self.last_size = self.frames = 0
        self.damaged = self.after_damage = self.in_a_tag = self.in_step = False
        self.seconds = self.silence = 0.0  # given so far, in all and for gaps
        self.start: float | None = (container.start_time or 0) / 1e6 if self.is_video else None  # by the file's clock
        self.shift = 0.0  # from the file's clock to ours, which never goes back

    def read(self, report: Report) -> Iterator[Block]:
        for packet in self._packets():
            yield from self._decoded(packet, report)
        rest, stated = Rest(self.file, self.bytes.stop), self.seconds
        if self.bytes and rest.has_another_file and not self.container.streams.attachments:
            raise AudioError(_JOINED)
        if self.kind in ("wav", "w64", "aiff", "caf") and self.bytes and not rest.is_metadata:
            yield from self._beyond_the_header(report)
            report.remarks.append(f"its header states {stated:.1f} s, but {self.seconds:.1f} s are there, all read")
        else:
            yield from self._decoded(None, report)
        if not self.frames:
            raise AudioError("it holds no samples, or it is truncated or damaged")
        report.losses += self._losses(rest)

    def _packets(self) -> Iterator[Packet]:
        failures = 0
        while failures < _RETRIES:
            try:
                for packet in self.container.demux():
                    if packet.size and packet.pos is not None and packet.pos >= 0:
                        first = self.bytes.start if self.bytes else packet.pos
                        self.bytes = range(first, max(self.bytes.stop, packet.pos + packet.size))
                    if packet.size and packet.stream_index == self.stream.index:
                        self.sizes.add(self.last_size or packet.size)
                        failures, self.last_size = 0, packet.size
                        yield packet
                return
            except IndexError:  # PyAV's, after the last packet, if a track has appeared since the file was opened
                return
            except av.PatchWelcomeError as error:  # a chained Ogg that changes its format
                raise AudioError(_JOINED) from error
            except av.FFmpegError as error:
                failures += 1
                self.damaged |= not isinstance(error, BlockingIOError)  # which only asks for another try

    def _beyond_the_header(self, report: Report) -> Iterator[Block]:
        """A recorder that was stopped too soon leaves a header that states too little."""
        if not self.is_pcm or not self.codec.bit_rate:
            raise AudioError("its header states less sound than there is, and the rest cannot be read")
        self.file.seek(self.bytes.stop)
        while second := self.file.read(self.codec.bit_rate // 8):
            yield from self._decoded(av.Packet(second), report)

    def _decoded(self, packet: Packet | None, report: Report) -> Iterator[Block]:
        """One that cannot be decoded is passed over. None gets what the decoder still holds."""
        try:
            frames = [(frame, _samples(frame)) for frame in self.codec.decode(packet)]
        except (av.FFmpegError, ValueError):
            frames = None
        if frames is None or self.frames and not all(self._is_sound(*each) for each in frames):
            content = b"" if packet is None else bytes(packet)
            self.in_a_tag |= bool(TAG.search(content))
            if not (self.in_a_tag or self.is_pcm or len(content) < _PADDING and not any(content)):
                self.damaged = self.after_damage = True
            return
        self.damaged |= bool(packet is not None and packet.is_corrupt and not self.is_pcm)
        for frame, block in frames:
            check_rate(rate := frame.sample_rate)
            if frame.time is not None:
                yield from self._gap(frame.time, rate, block.shape[1])
                if self.is_video and abs(frame.time - self.seconds - _last_offset(report)) > _IN_STEP:
                    report.offsets.append((self.seconds, frame.time - self.seconds))
            if self.kind == "mov" and self.end and (left := self.end - (self.start or 0) - self.seconds) > 0:
                block = block[: round(left * rate)]  # AAC pads its last frame
            self.seconds, self.frames = self.seconds + len(block) / rate, self.frames + 1
            self.after_damage = self.in_a_tag = False
            yield rate, block

    def _is_sound(self, frame: AudioFrame, block: Samples) -> bool:
        usual = MIN_RATE <= frame.sample_rate <= MAX_RATE and block.shape[1] <= MAX_CHANNELS
        return usual and (self.is_pcm or bool(np.abs(block).max(initial=0) < _BLAST))

    def _gap(self, time: float, rate: int, channels: int) -> Iterator[Block]:
        """The silence that must come before a sound with this timestamp."""
        if self.start is None:
            self.after_damage |= self.kind in ("flac", "ogg") and _JITTER < time < _RESTART  # these count from 0
            self.start = 0 if self.after_damage and time < _RESTART else time
        gap = time + self.shift - self.start - self.seconds
        # A broadcast loses whole packets, and leaves no other trace of them.
        exact = self.after_damage or self.kind == "flac" or self.kind == "mpegts" and self.in_step and gap > 0.015
        self.in_step = abs(gap) < _ROUNDING
        if self.kind in ("mpeg", "mpegts") and self.frames and not -_JITTER < gap < _RESTART:
            self.shift -= gap
        elif gap > (_ROUNDING if exact else _JITTER):
            if self.end and time > self.end + _SLACK > self.start + self.seconds + 2 * _SLACK:
                return  # a damaged timestamp
            check_length(gap, self.max_seconds)
            # Sound may start after its picture, and a fragmented MP4 says so by making its first packet last longer.
            self.silence += gap * (self.after_damage or self.frames > (self.kind == "mov"))
            self.seconds += gap
            for left in range(round(gap * rate), 0, -_BLOCK):
                yield rate, np.zeros((min(left, _BLOCK), channels), np.float32)

    def _losses(self, rest: Rest) -> Iterator[str]:
        stated = self.end - (self.start or 0) if self.end else 0
        stated = max(stated, self.seconds * stated_share(self.file, self.kind, self.bytes) * rest.is_metadata)
        half_a_frame = self.kind == "mp3" and max(self.sizes) - 1 <= min(self.sizes) > self.last_size + 1
        if stated > self.seconds + (_ROUNDING if self.kind in ("flac", "wav") else _SLACK):
            yield f"it seems truncated: its header states {stated:.1f} s, but {self.seconds:.1f} s are there"
        elif self.after_damage or half_a_frame and not self.in_a_tag or self.kind == "ogg" and rest.has_half_a_page:
            yield f"it seems truncated: it breaks off at {self.seconds:.1f} s"
        elif self.damaged and not self.silence:
            yield "its sound is damaged in places"
        if self.silence:
            yield f"its sound is damaged or missing in places, and {self.silence:.2f} s of silence stand in for it"


def _last_offset(report: Report) -> float:
    return report.offsets[-1][1] if report.offsets else np.inf
