"""Plain waveforms, for a stage that needs no cached features."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator

from voicegrad_hub.audio.decoding.reading import read
from voicegrad_hub.audio.folders import find_recordings
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.support.errors import AudioError, VoiceGradError

from ..recipe import Data

_KEPT = 16_000  # recordings in memory; the whole corpus takes 2 GB
_TRIES = 20


@lru_cache(_KEPT)
def _wave(file: Path) -> np.ndarray:
    """Levelled, in half precision, and empty if it cannot be read."""
    try:
        return standardise(np.trim_zeros(read(file))).astype(np.float16)
    except (AudioError, ValueError):
        return np.zeros(0, np.float16)


def excerpt(wave: np.ndarray, length: int, speed: float, rng: Generator) -> Samples:
    """`length` samples from anywhere in `wave`, played at `speed`. A short one gets silence on each side."""
    needed = int(length * speed) + 2
    wave = np.pad(wave, max(needed - len(wave), 0))
    start = rng.integers(len(wave) - needed + 1)
    part = soxr.resample(wave[start : start + needed].astype(np.float32), SAMPLE_RATE * speed, SAMPLE_RATE, "LQ")
    return np.resize(part, length)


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
        for _ in range(_TRIES):
            if len(wave := _wave(file := self.files[rng.integers(len(self.files))])):
                return wave
        raise VoiceGradError(f"Too many of the recordings are silent or cannot be read, such as {file}.")


@dataclass(frozen=True)
class Waves:
    speech: Recordings = Recordings()
    music: Recordings = Recordings()

    @classmethod
    def under(cls, root: Path, data: Data) -> "Waves":
        if not data.music:
            return cls()
        speech = Recordings.under(root, data.voices, *data.more_voices, data.background, *data.crowd)
        return cls(speech, Recordings.under(root, data.music))
