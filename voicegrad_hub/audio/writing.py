"""Saving converted audio, in the format that the file's name asks for."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

import av
import numpy as np
import soundfile
import soxr
from av import AudioStream, Packet
from av.container import OutputContainer

from ..support.errors import AudioError, VoiceGradWarning
from ..support.files import replacing
from .containers import MAX_CHANNELS, open_media
from .mel import SAMPLE_RATE, Samples

TAG = "Synthetic speech: converted to another voice by VoiceGrad"

_SOUNDFILE = {
    ".wav": ("WAV", "PCM_16"),
    ".flac": ("FLAC", "PCM_16"),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
}
_FFMPEG = {".mp3": ("mp3", "libmp3lame"), ".m4a": ("ipod", "aac"), ".webm": ("webm", "libopus")}
FORMATS = (*_SOUNDFILE, *_FFMPEG)
# Lossy codecs know only some rates, and get the next one up.
_OPUS = (8000, 12_000, 16_000, 24_000, 48_000)
_MPEG = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_RATES = {".opus": _OPUS, ".webm": _OPUS, ".mp3": _MPEG, ".ogg": _MPEG, ".m4a": (*_MPEG, 64_000, 88_200, 96_000)}
_COMPRESSION = {"VORBIS": 0.3, "OPUS": 0.6}  # about 100 kbit/s, which keeps the top band
_CHANNELS = {".wav": MAX_CHANNELS, ".mp3": 2}  # the other formats hold those in _LAYOUTS
_LAYOUTS = dict(enumerate(["mono", "stereo", "3.0", "quad", "5.0", "5.1", "6.1", "7.1"], 1))
# Ogg has the centre between left and right, and the subwoofer last.
_VORBIS_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}
_WAV_BYTES = (1 << 32) - 4096  # more than this cannot be counted in a plain WAV's header
_PROBE = 1 << 16  # bytes
_BLOCK = 1 << 16  # frames; libsndfile's Vorbis encoder overflows its stack on long writes


def check_format(path: Path, formats: Sequence[str] = FORMATS) -> None:
    if path.suffix.lower() not in formats:
        raise AudioError(f"Cannot write {path}: its name must end in one of {', '.join(formats)}.")


def is_converted(path: Path) -> bool:
    """Whether a file carries our tag."""
    with suppress(OSError, AudioError), path.open("rb") as file, open_media(file) as container:
        return any(TAG in part.metadata.values() for part in (container, *container.streams))
    return False


def stored_rate(suffix: str, rate: int) -> int:
    offered = _RATES.get(suffix, (rate,))
    return next((each for each in offered if each >= rate), offered[-1])


def fitted(audio: Samples, path: Path) -> Samples:
    """(samples, channels), with no more channels than the format holds. Beyond that, they are mixed to stereo."""
    audio, suffix = audio.reshape(len(audio), -1), path.suffix.lower()
    if (channels := audio.shape[1]) <= (most := _CHANNELS.get(suffix, max(_LAYOUTS))):
        return audio
    warnings.warn(
        f"{path} is in stereo: {suffix} holds {most} channels, and the sound has {channels}. A .wav holds them all.",
        VoiceGradWarning,
        stacklevel=4,
    )
    stereo: Samples = audio @ np.concatenate([np.eye(2), np.full((channels - 2, 2), 0.5**0.5)], dtype=np.float32)
    stereo /= max(stereo.max(), -stereo.min(), 1)
    return stereo


def _blocks(audio: Samples, rate: int, stored: int) -> Iterator[Samples]:
    resampler = soxr.ResampleStream(rate, stored, audio.shape[1])
    for start in range(0, len(audio), _BLOCK):
        block = np.ascontiguousarray(audio[start : start + _BLOCK])
        if len(block := block if rate == stored else resampler.resample_chunk(block, start + _BLOCK >= len(audio))):
            yield block


def add_sound(output: OutputContainer, codec: str, rate: int, channels: int) -> AudioStream:
    stream = cast(AudioStream, output.add_stream(codec, rate=rate, layout=_LAYOUTS[channels]))
    stream.bit_rate = (64_000 if rate <= SAMPLE_RATE else 128_000 if channels == 1 else 96_000) * channels
    if codec == "libopus" and channels > 2:
        stream.options["mapping_family"] = "1"  # by default, FFmpeg muddles the order of five or seven
    return stream


def encoded(stream: AudioStream, audio: Samples, rate: int) -> Iterator[Packet]:
    """The packets of (samples, channels), timed from 0."""
    written = 0
    for block in _blocks(audio, rate, stream.rate):
        frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), format="flt", layout=stream.layout.name)
        frame.sample_rate, frame.pts = stream.rate, written
        written += len(block)
        yield from stream.encode(frame)
    yield from stream.encode(None)


def _encode(path: Path, audio: Samples, given_rate: int, suffix: str, fine: bool) -> None:
    rate, channels = stored_rate(suffix, given_rate), audio.shape[1]
    if suffix in _SOUNDFILE:
        container, subtype = _SOUNDFILE[suffix]
        if subtype == "PCM_16" and (fine or 0 < max(audio.max(), -audio.min()) < 0.03):
            subtype = "PCM_24"  # sixteen bits would bury so quiet a voice in rounding noise
        if container == "WAV" and audio.size * int(subtype[-2:]) // 8 > _WAV_BYTES:
            container = "RF64"
        order = _VORBIS_ORDER.get(channels, slice(None)) if container == "OGG" else slice(None)
        level = _COMPRESSION.get(subtype) if rate > SAMPLE_RATE else None
        with (
            path.open("wb") as file,
            soundfile.SoundFile(
                file.fileno(), "w", rate, channels, subtype, format=container, closefd=False, compression_level=level
            ) as sound,
        ):
            sound.comment = TAG
            for block in _blocks(audio, given_rate, rate):
                sound.write(block[:, order])
        return

    container, codec = _FFMPEG[suffix]
    with av.open(f"file:{path}", "w", format=container) as output:
        output.metadata["comment"] = TAG
        for packet in encoded(add_sound(output, codec, rate, channels), audio, given_rate):
            output.mux(packet)


def _check_room(path: Path) -> None:
    """Raise the system's own error if the file cannot grow. Some encoders hide it, and some ignore it."""
    with path.open("ab") as file:
        size = file.tell()
        file.write(bytes(_PROBE))
        file.flush()
        file.truncate(size)


@contextmanager
def creating(path: Path) -> Iterator[Path]:
    """Yield the name to write to. The file appears at `path` whole or not at all."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            try:
                yield partial
            finally:
                _check_room(partial)
    except (OSError, soundfile.SoundFileError) as error:
        raise AudioError(f"Cannot write {path}: {str(getattr(error, 'strerror', None) or error).lower()}.") from error


def write(path: str | os.PathLike[str], audio: Samples, rate: int, fine: bool = False) -> None:
    """Save (samples,) or (samples, channels). With `fine`, a lossless format gets 24 bits."""
    path = Path(path)
    check_format(path)
    audio = fitted(audio, path)
    with creating(path) as partial:
        _encode(partial, audio, rate, path.suffix.lower(), fine)
