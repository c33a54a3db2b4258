"""Measured rooms and recorded noises."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.random import Generator
from scipy import signal

from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.audio.speech_level import speech_rms
from voicegrad_hub.support.errors import AudioError, VoiceGradError

_LEAD = 16  # samples of a response before its direct sound
_LONGEST_ROOM, _LONGEST_NOISE = 2 * SAMPLE_RATE, 30 * SAMPLE_RATE


@lru_cache(512)
def response(file: Path) -> Samples:
    """An impulse response's first channel, of unit energy, with its direct sound at _LEAD."""
    try:
        samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise AudioError(f"Cannot read the room {file}: {error}") from error
    if not samples[:, 0].any():
        raise AudioError(f"Cannot use the room {file}: it is silent.")
    wave = np.pad(soxr.resample(samples[:, 0], rate, SAMPLE_RATE), (_LEAD, 0))
    direct = int(np.argmax(np.abs(wave) >= 0.6 * np.abs(wave).max()))  # a reflection can be the louder
    wave = wave[direct - _LEAD :][:_LONGEST_ROOM]
    return wave / np.linalg.norm(wave)


@lru_cache(512)
def noise(file: Path) -> Samples:
    """A recorded noise, without the digital silence that pads it."""
    if not len(wave := np.trim_zeros(read(file)[:_LONGEST_NOISE])):
        raise AudioError(f"Cannot use the noise {file}: it is silent.")
    return wave


def convolve(wave: Samples, room: Samples) -> Samples:
    """The direct sound keeps its timing."""
    return signal.fftconvolve(wave, room)[_LEAD:][: len(wave)]


def mix(wave: Samples, other: Samples, below_db: float) -> Samples:
    """Add `other`, repeated as need be, `below_db` under the speech."""
    other = np.resize(other, len(wave))
    return wave + other * np.float32(speech_rms(wave) * 10 ** (-below_db / 20) / (other.std() + 1e-9))


@dataclass(frozen=True)
class Places:
    rooms: tuple[Path, ...]
    noises: tuple[Path, ...]

    @classmethod
    def under(cls, root: Path, rooms: str | None, noises: str | None) -> "Places":
        found = [tuple(find_recordings(root / name)) if name else () for name in (rooms, noises)]
        for name, files in zip((rooms, noises), found, strict=True):
            if name and not files:
                raise VoiceGradError(f"Found no recordings in {root / name}.")
        return cls(*found)

    @cached_property
    def digest(self) -> str:
        """A hash of the files' contents."""
        digests = [hashlib.sha256(file.read_bytes()).digest() for file in (*self.rooms, *self.noises)]
        return hashlib.sha256(b"".join(digests) + str(len(self.rooms)).encode()).hexdigest()

    def some_room(self, rng: Generator) -> Samples:
        """Many measured rooms are halls, so most are damped until they ring no longer than a home or an office."""
        room = response(self.rooms[rng.integers(len(self.rooms))])
        time = np.maximum(np.arange(len(room), dtype=np.float32) - _LEAD, 0) / SAMPLE_RATE
        seconds = rng.uniform(0.3, 1.2) if rng.random() < 0.8 else 3
        nearer = np.where(time > 0.003, rng.uniform(0.4, 1), 1)
        return (room * nearer * 10 ** (-3 * time / seconds)).astype(np.float32)[: int(seconds * SAMPLE_RATE)]

    def some_noise(self, rng: Generator, length: int) -> Samples:
        """From anywhere in a recording, a little higher or lower, and with pauses if it is short."""
        wave = noise(self.noises[rng.integers(len(self.noises))])
        wave = soxr.resample(wave, SAMPLE_RATE * np.exp(rng.normal(0, 0.12)), SAMPLE_RATE, "LQ")
        wave = np.pad(wave, (0, max(int(rng.uniform(0, 3) * SAMPLE_RATE) - len(wave), 0)))
        return np.resize(np.roll(wave, rng.integers(len(wave))), length)
