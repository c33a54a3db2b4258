"""Saving converted audio, in the format that the file's name asks for."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr

from ..support.errors import AudioError
from ..support.files import replacing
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
_BLOCK = 1 << 16  # frames; libsndfile's Vorbis encoder overflows its stack on long writes


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise AudioError(f"Cannot write {path}: its name must end in one of {', '.join(FORMATS)}.")


def _blocks(audio: Samples, rate: int, stored: int) -> Iterator[Samples]:
    resampler = soxr.ResampleStream(rate, stored, 1)
    for start in range(0, len(audio), _BLOCK):
        block = np.ascontiguousarray(audio[start : start + _BLOCK])
        if len(block := block if rate == stored else resampler.resample_chunk(block, start + _BLOCK >= len(audio))):
            yield block


def _encode(path: Path, audio: Samples, given_rate: int, suffix: str) -> None:
    offered = _RATES.get(suffix, (given_rate,))
    rate = next((each for each in offered if each >= given_rate), offered[-1])
    blocks, wide = _blocks(audio, given_rate, rate), rate > SAMPLE_RATE
    if suffix in _SOUNDFILE:
        container, subtype = _SOUNDFILE[suffix]
        if subtype == "PCM_16" and 0 < max(audio.max(), -audio.min()) < 0.03:
            subtype = "PCM_24"  # sixteen bits would bury so quiet a voice in rounding noise
        compression = _COMPRESSION.get(subtype) if wide else None
        with (
            path.open("wb") as file,
            soundfile.SoundFile(
                file.fileno(), "w", rate, 1, subtype, format=container, closefd=False, compression_level=compression
            ) as sound,
        ):
            sound.comment = TAG
            for block in blocks:
                sound.write(block)
        return

    import av

    container, codec = _FFMPEG[suffix]
    with path.open("wb") as file, av.open(file, "w", format=container) as output:
        output.metadata["comment"] = TAG
        stream = output.add_stream(codec, rate=rate, layout="mono")
        assert isinstance(stream, av.AudioStream)
        stream.bit_rate = 128_000 if wide else 64_000
        written = 0
        for block in blocks:
            frame = av.AudioFrame.from_ndarray(block[None], format="flt", layout="mono")
            frame.sample_rate, frame.pts = rate, written
            written += len(block)
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))


def write(path: str | os.PathLike[str], audio: Samples, rate: int) -> None:
    """The file appears whole or not at all."""
    path = Path(path)
    check_format(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            _encode(partial, audio, rate, path.suffix.lower())
    except (OSError, soundfile.SoundFileError) as error:
        raise AudioError(f"Cannot write {path}: {str(getattr(error, 'strerror', None) or error).lower()}.") from error
