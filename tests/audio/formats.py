"""Files of each format, made in memory, and ways to spoil them."""

import io
import warnings

import av
import numpy as np
import soundfile

from helpers import RATE, resampled
from voicegrad_hub.audio.reading import read
from voicegrad_hub.support.errors import VoiceGradWarning

CODED = {
    "mp3": ("mp3", "libmp3lame", {}),
    "bare mp3": ("mp3", "libmp3lame", {"write_xing": "0", "id3v2_version": "0"}),
    "aac": ("adts", "aac", {}),
    "opus": ("ogg", "libopus", {"page_duration": "200000"}),
    "flac": ("flac", "flac", {}),
    "m4a": ("ipod", "aac", {}),
    "webm": ("webm", "libopus", {}),
    "live webm": ("webm", "libopus", {"live": "1", "cluster_time_limit": "1000"}),
    "mkv": ("matroska", "aac", {}),
    "ts": ("mpegts", "aac", {}),
    "mp2 ts": ("mpegts", "mp2", {}),
}
PLAIN = ["WAV", "AIFF", "AU", "W64", "RF64", "CAF", "NIST"]
FORMATS = [*CODED, "vorbis", *PLAIN]


def made(kind, *tracks, rate=48_000):
    """A file with a mono track for each wave."""
    buffer = io.BytesIO()
    if kind not in CODED:
        form, subtype = ("OGG", "VORBIS") if kind == "vorbis" else (kind, "PCM_16")
        soundfile.write(buffer, resampled(tracks[0], rate), rate, subtype, format=form)
        return buffer.getvalue()
    container, codec, options = CODED[kind]
    with av.open(buffer, "w", format=container, options=options) as output:
        quick = {"aac": {"aac_coder": "fast"}, "libopus": {"compression_level": "0"}}.get(codec, {})
        streams = [output.add_stream(codec, rate=rate, layout="mono", options=quick) for _ in tracks]
        for stream in streams:
            stream.bit_rate = 64_000
        for stream, track in zip(streams, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(resampled(track, rate)[None], format="flt", layout="mono")
            frame.sample_rate, frame.pts = rate, 0
            output.mux([*stream.encode(frame), *stream.encode(None)])
    return buffer.getvalue()


def scratched(content, at, count, seed=0):
    count = min(count, len(content) - at)
    return content[:at] + np.random.default_rng(seed).bytes(count) + content[at + count :]


def heard(source, **options):
    """What is read, and the text of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VoiceGradWarning)
        wave = read(source, **options)
    return wave, " ".join(str(each.message) for each in caught if issubclass(each.category, VoiceGradWarning))


def lag(wave, original, start, seconds=0.5):
    """By how many seconds this stretch of the original comes late in `wave`, and how alike the two are there."""
    piece = original[round(start * RATE) :][: round(seconds * RATE)]
    size = 1 << (len(wave) + len(piece)).bit_length()
    at = int(np.fft.irfft(np.fft.rfft(wave.clip(-1, 1), size) * np.fft.rfft(piece, size).conj())[: len(wave)].argmax())
    found = np.pad(wave[at:], (0, len(piece)))[: len(piece)]
    return at / RATE - start, float(found @ piece / (np.linalg.norm(found) * np.linalg.norm(piece) + 1e-12))
