"""Saving converted audio, in the format that the file's name asks for."""

import os
from pathlib import Path

import numpy as np
import soundfile

from ..support.errors import AudioError
from ..support.files import replacing
from .mel import Samples

TAG = "Synthetic speech: converted to another voice by VoiceGrad"

_SOUNDFILE = {
    ".wav": ("WAV", "PCM_16"),
    ".flac": ("FLAC", "PCM_16"),
    ".ogg": ("OGG", "VORBIS"),
    ".opus": ("OGG", "OPUS"),
}
_FFMPEG = {".mp3": ("mp3", "libmp3lame"), ".m4a": ("ipod", "aac"), ".webm": ("webm", "libopus")}
FORMATS = (*_SOUNDFILE, *_FFMPEG)
_BLOCK = 1 << 16  # frames; libsndfile's Vorbis encoder overflows its stack on long writes


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise AudioError(f"Cannot write {path}: its name must end in one of {', '.join(FORMATS)}.")


def _encode(path: Path, audio: Samples, rate: int, suffix: str) -> None:
    blocks = (audio[start : start + _BLOCK] for start in range(0, len(audio), _BLOCK))
    if suffix in _SOUNDFILE:
        container, subtype = _SOUNDFILE[suffix]
        if subtype == "PCM_16" and 0 < max(audio.max(), -audio.min()) < 0.03:
            subtype = "PCM_24"  # sixteen bits would bury so quiet a voice in rounding noise
        with (
            path.open("wb") as file,
            soundfile.SoundFile(file.fileno(), "w", rate, 1, subtype, format=container, closefd=False) as sound,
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
        stream.bit_rate = 64_000
        for i, block in enumerate(blocks):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block[None]), format="flt", layout="mono")
            frame.sample_rate, frame.pts = rate, i * _BLOCK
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
