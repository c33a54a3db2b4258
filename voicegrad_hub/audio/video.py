"""Writing a source's pictures, subtitles and chapters beside new sound.

Nothing else is carried over. Titles and other tags may name the speaker or the place, and attachments may hold the
old voice.
"""

import heapq
import os
import warnings
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av import AudioStream, Packet
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from ..support.errors import AudioError, VoiceGradWarning
from .containers import is_film
from .footage import Footage, HiddenFootage, Rewrite, add_subtitles, no_pictures
from .mel import Samples
from .writing import TAG, add_sound, creating, encoded, fitted, stored_rate

# Each name's container, and the codec of its sound. Matroska cannot trim the padding that AAC adds to the end.
_CONTAINERS = {".mp4": ("mp4", "aac"), ".mov": ("mov", "aac"), ".mkv": ("matroska", "flac")}
VIDEO_FORMATS = tuple(_CONTAINERS)
_CONTAINERS[".webm"] = ("webm", "libopus")  # a name for sound alone too
_WEBM_CODECS = ("vp8", "vp9", "av1")
VIDEO_RATE = 48_000  # Hz
_FONTS = (b"\0\1\0\0", b"true", b"OTTO", b"ttcf", b"wOFF", b"wOF2")  # how a font's file begins
# ISO 639-2 has two codes for these languages. MP4 uses the first, and the other containers the second.
_BIBLIOGRAPHIC = dict(
    pair.split(":")
    for pair in "bod:tib ces:cze cym:wel deu:ger ell:gre eus:baq fas:per fra:fre hye:arm isl:ice kat:geo mkd:mac "
    "mri:mao msa:may mya:bur nld:dut ron:rum slk:slo sqi:alb zho:chi".split()
)
_RESTART = 1.0  # seconds; a clock that goes back so far has begun again


class _Track(NamedTuple):
    stream: Stream
    rewrite: Rewrite | None = None


def is_video(path: Path) -> bool:
    """Whether the name can only be a video's."""
    return path.suffix.lower() in VIDEO_FORMATS


def takes_pictures(path: Path, footage: Footage) -> bool:
    """Whether they go into a file of this name. A .webm gets those that it can hold, and warns of any others."""
    if path.suffix.lower() != ".webm":
        return is_video(path)
    with _writing(path, footage), footage.opened() as source:
        films = filter(is_film, source.streams.video)
        if all(film.codec_context and film.codec_context.codec.canonical_name in _WEBM_CODECS for film in films):
            return True
    message = f"{path} has the sound alone, since WebM cannot hold the pictures of {footage.name}. Try .mp4 or .mkv."
    warnings.warn(message, VoiceGradWarning, stacklevel=3)
    return False


def check_video(path: Path, footage: Footage) -> None:
    """Raise now what `write_video` would raise about these pictures, by copying them all to nowhere."""
    with _writing(path, footage):
        _remux(footage, os.devnull, path.suffix.lower(), np.zeros((VIDEO_RATE // 10, 1), np.float32), VIDEO_RATE)


def write_video(path: Path, footage: Footage, audio: Samples, rate: int, stored: int, fine: bool = False) -> None:
    """`audio` is at `rate`, and is stored at `stored` if the codec has that. The file appears whole or not at all."""
    audio = fitted(audio, path)
    with creating(path) as partial, _writing(path, footage):
        left_out = _remux(footage, f"file:{partial}", path.suffix.lower(), audio, rate, stored, fine)
        if left_out:  # before the file appears, for those who make warnings errors
            warnings.warn(f"Left out of {path}: {'; '.join(left_out)}.", VoiceGradWarning, stacklevel=3)


@contextmanager
def _writing(path: Path, footage: Footage) -> Iterator[None]:
    try:
        yield
    except AudioError as error:
        raise AudioError(f"Cannot write {path}: {error}.") from error.__cause__
    except av.FFmpegError as error:
        if isinstance(error, OSError):
            raise
        cause = f"the pictures of {footage.name} cannot be copied into it ({str(error.strerror).lower()})"
        raise AudioError(f"Cannot write {path}: {cause}{_advice(path.suffix.lower())}.") from error


def _advice(suffix: str) -> str:
    return "" if suffix == ".mkv" else ". Try .mkv, which holds most kinds"


def _remux(
    footage: Footage, target: str, suffix: str, audio: Samples, rate: int, stored: int = VIDEO_RATE, fine: bool = False
) -> list[str]:
    """Say what was left out."""
    container, codec = _CONTAINERS[suffix]
    index_first = {"movflags": "+faststart"} if codec == "aac" and target != os.devnull else {}
    with footage.opened() as source, av.open(target, "w", container, container_options=index_first) as output:
        origin = max(source.start_time or 0, 0) / av.time_base
        tracks = _add_pictures(source, output, footage.name, suffix)
        sound = add_sound(output, codec, stored_rate(".m4a" if codec == "aac" else suffix, stored), audio.shape[1])
        if codec == "flac":
            sound.format = av.AudioFormat("s32" if fine else "s16")
        if len(source.streams.audio) == 1:
            _describe(sound, source.streams.audio[0])
        sound.disposition = av.stream.Disposition.default
        left_out = _add_the_rest(source, output, tracks, origin, footage.end)
        copied = takewhile(lambda timed: timed[0] < footage.end, _copied(source, tracks, origin, footage.name))
        packets = copied, _timed(sound, audio, rate, footage, origin)
        for _, packet in heapq.merge(*packets, key=lambda timed: timed[0]):
            output.mux(packet)
    return left_out


def _describe(new: Stream, old: Stream) -> None:
    if language := old.language:
        codes = {} if new.container.format.name == "mp4" else _BIBLIOGRAPHIC
        new.metadata["language"] = codes.get(language, language)
    new.disposition = old.disposition


def _add_pictures(source: InputContainer, output: OutputContainer, name: str, suffix: str) -> dict[int, _Track]:
    """The new tracks, by the index of the old. A template brings the rotation and the colours with it."""
    tracks = {}
    for old in filter(is_film, source.streams.video):
        if not old.codec_context:
            raise AudioError(f"the pictures of {name} are in an unknown codec")
        codec = old.codec_context.codec.canonical_name
        if codec == "dvvideo":
            raise AudioError(f"the pictures of {name} are DV, whose frames also hold the old sound. Encode them again")
        try:
            new = output.add_stream_from_template(old, opaque=True)
        except ValueError as error:
            raise AudioError(f"{suffix} cannot hold the {codec} pictures of {name}{_advice(suffix)}") from error
        if suffix in (".mp4", ".mov"):  # Apple's players go by the tag, and refuse FFmpeg's default for HEVC, hev1
            if codec == "hevc":
                new.codec_tag = "dvh1" if old.codec_tag == "dvh1" else "hvc1"
            elif codec == "prores" and "mov" in source.format.name:
                new.codec_tag = old.codec_tag
        if old.sample_aspect_ratio:
            new.codec_context.sample_aspect_ratio = old.sample_aspect_ratio
        _describe(new, old)
        tracks[old.index] = _Track(new)
    if not tracks:
        raise no_pictures(name)
    return tracks


def _add_the_rest(
    source: InputContainer, output: OutputContainer, tracks: dict[int, _Track], origin: float, end: float
) -> list[str]:
    """Add subtitles to `tracks`, and their fonts, the chapters and our tag to the file. Say what is left out."""
    left_out = []
    if (others := len(source.streams.audio) - 1) > 0:
        tracks_left = "1 other sound track" if others == 1 else f"{others} other sound tracks"
        left_out.append(f"{tracks_left}, which may hold the old voice")
    for number, old in enumerate(source.streams.subtitles, 1):
        if added := add_subtitles(output, old):
            _describe(added[0], old)
            tracks[old.index] = _Track(*added)
        else:
            left_out.append(f"subtitle track {number}, which this format cannot hold")
    if output.format.name == "matroska" and source.streams.subtitles:
        for font in source.streams.attachments:
            if font.data.startswith(_FONTS):
                output.add_attachment(font.name or "font", font.mimetype or "font/ttf", font.data)
    chapters = source.chapters()
    for chapter in chapters:
        shift = round(origin / (chapter["time_base"] or 1))
        chapter["start"], chapter["end"] = max(chapter["start"] - shift, 0), max(chapter["end"] - shift, 0)
        chapter["metadata"] = {key: text for key, text in chapter["metadata"].items() if key.lower() == "title"}
    output.set_chapters([chapter for chapter in chapters if chapter["start"] * (chapter["time_base"] or 1) < end])
    output.metadata["comment"] = TAG
    return left_out


def _copied(
    source: InputContainer, tracks: dict[int, _Track], origin: float, name: str
) -> Iterator[tuple[float, Packet]]:
    """The packets of these tracks, each with its time in seconds from `origin`."""
    latest: dict[int, int] = {}
    now = 0.0
    hidden = {i: HiddenFootage(name, origin, tracks[i].stream.container.format.name in ("mp4", "mov")) for i in tracks}
    for old in source.demux([source.streams[index] for index in tracks]):
        index = old.stream.index
        stream, rewrite = tracks[index]
        if not old.size or not hidden[index].copies(old) or not (packet := rewrite(old) if rewrite else old):
            continue
        tick = packet.time_base
        shift = round(origin / tick)
        if packet.dts is not None:
            dts = packet.dts - shift
            if index in latest and dts <= latest[index]:
                if stream.type == "video" and (latest[index] - dts) * tick > _RESTART:
                    raise _restarted(name, now)
                dts = latest[index] + 1  # MP4 takes no two packets at one time
            packet.dts = latest[index] = dts
            now = float(dts * tick) if stream.type == "video" else now
        if packet.pts is not None:
            packet.pts = packet.pts - shift if packet.dts is None else max(packet.pts - shift, packet.dts)
        packet.stream = stream
        yield now, packet


def _timed(
    stream: AudioStream, audio: Samples, rate: int, footage: Footage, origin: float
) -> Iterator[tuple[float, Packet]]:
    """The sound's packets, with the timestamps that the old sound had there, gaps and drift included."""
    starts, offsets = np.array(footage.offsets).T
    if len(back := np.flatnonzero(np.diff(offsets) < -_RESTART)):
        raise _restarted(footage.name, starts[back[0] + 1])
    early = min(
        max(round((origin - offsets[0]) * rate), 0), len(audio) - 1
    )  # a decoder's samples from before the start
    latest = -np.inf
    for packet in encoded(stream, audio[early:], rate):
        if packet.pts is not None:
            at = float(packet.pts * packet.time_base) + early / rate
            at += offsets[max(bisect_right(starts, at + 1e-4) - 1, 0)] - origin
            packet.pts = packet.dts = latest = int(max(round(at / packet.time_base), latest + stream.rate // 500))
        yield float(latest * packet.time_base), packet


def _restarted(name: str, seconds: float) -> AudioError:
    return AudioError(
        f"the clock of {name} starts again at {seconds:.1f} s, as in files that were joined. Convert each by itself"
    )
