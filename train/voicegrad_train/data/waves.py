"""Plain waveforms, for a stage that needs no cached features."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator

from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.support.errors import AudioError, VoiceGradError, VoiceGradWarning

from ..recipe import Data
from .speakers import find_speakers

_KEPT = 16_000  # recordings in memory; the whole corpus takes 2 GB
_TRIES = 20


@lru_cache(_KEPT)
def _wave(file: Path) -> np.ndarray:
    """Levelled, in half precision, and empty if it cannot be read."""
    try:
        with warnings.catch_warnings(action="ignore", category=VoiceGradWarning):  # those on speech don't fit music
            return standardise(np.trim_zeros(read(file))).astype(np.float16)
    except (AudioError, ValueError):
        return np.zeros(0, np.float16)


def cut(wave: np.ndarray, length: int, rng: Generator) -> Samples:
    """`length` samples from anywhere in `wave`. A short one gets silence on each side."""
    wave = np.pad(wave, length - len(wave)) if len(wave) < length else wave
    start = rng.integers(len(wave) - length + 1)
    return wave[start : start + length].astype(np.float32)


def excerpt(wave: np.ndarray, length: int, speed: float, rng: Generator) -> Samples:
    """`length` samples from anywhere in `wave`, played at `speed`."""
    part = cut(wave, int(length * speed) + 2, rng)
    return np.resize(soxr.resample(part, SAMPLE_RATE * speed, SAMPLE_RATE, "LQ"), length)


@dataclass(frozen=True, eq=False)
class Recordings:
    files: tuple[Path, ...] = ()

    @classmethod
    def under(cls, root: Path, *folders: str | None) -> "Recordings":
        files: list[Path] = []
        for folder in filter(None, folders):
            if not (found := find_recordings(root / folder)):
                raise VoiceGradError(f"Found no recordings in {root / folder}.")
            files += found
        return cls(tuple(files))

    def some(self, rng: Generator) -> np.ndarray:
        """Empty if none can be found that has any sound."""
        waves = (_wave(self.files[rng.integers(len(self.files))]) for _ in range(_TRIES))
        return next(filter(len, waves), np.zeros(0, np.float16))


@dataclass(frozen=True)
class Waves:
    speech: Recordings = Recordings()
    speakers: tuple[Recordings, ...] = ()  # the same speech
    music: Recordings = Recordings()

    @classmethod
    def under(cls, root: Path, data: Data) -> "Waves":
        folders = [name for name in (data.voices, *data.more_voices, data.background, *data.crowd) if name]
        speakers = (files for name in folders for files in find_speakers(root / name, data.layout).values())
        each = tuple(Recordings(tuple(files)) for files in speakers)
        return cls(Recordings.under(root, *folders), each, Recordings.under(root, data.music))
