"""The separator learns to tell a voice from music, noise, hum and chatter. Song, whispers and echo count as voice."""

from functools import lru_cache

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples, power, stft
from voicegrad_hub.audio.speech_level import SPEECH_RMS, standardise
from voicegrad_hub.support.optional import require

from ..data import augment
from ..data.microphone import mains_hum
from ..data.music import some_music
from ..data.places import convolve
from ..data.singing import HIGHEST, LOWEST, hold, sing
from ..data.waves import Recordings, excerpt
from ..stages import SeparatorStage
from .base import Objective

_SUNG, _WHISPERED = 0.2, 0.06  # shares of the voices
_HELD = 0.3  # the share of the songs that are one held vowel
_HUM = 0.1  # the share of the backgrounds with mains hum
_ALONE = 0.12  # the share of the examples with only a voice, and that with only a background
_SONGS = 2000
_TURNS = 0.4  # examples in which two people take turns, for each one with chatter


@lru_cache(_SONGS)
def _song(speech: Recordings, number: int) -> np.ndarray:
    rng = np.random.default_rng([number, _SONGS])
    wave = excerpt(speech.some(rng), 2 * SAMPLE_RATE, 1, rng)
    f0, _ = require("pyworld", "Singing").dio(
        wave.astype(np.float64), SAMPLE_RATE, frame_period=1000 * HOP / SAMPLE_RATE
    )
    if (f0 > 0).sum() < 10:
        return wave
    if rng.random() < _HELD:
        return hold(wave, f0, 4 * SAMPLE_RATE // HOP, rng).astype(np.float16)
    centre = float(np.exp(rng.uniform(np.log(LOWEST), np.log(HIGHEST))))
    return sing(wave, f0, f0 > 0, centre, rng, longest=float(rng.choice([4, 12]))).wave.astype(np.float16)


class SeparatorObjective(Objective[Tensor]):
    stage: SeparatorStage

    def parts(self) -> dict[str, nn.Module]:
        assert self.networks.separator
        return {"separator": self.networks.separator}

    def _voice(self, length: int, rng: Generator) -> Samples:
        speech, places, manner = self.data.waves.speech, self.data.places, rng.random()
        whole = _song(speech, int(rng.integers(_SONGS))) if manner < _SUNG else speech.some(rng)
        wave = excerpt(whole, length, float(np.exp(rng.normal(0, 0.1))), rng)
        loudness = wave.std()
        if manner > 1 - _WHISPERED:
            wave = augment.whisper(wave, rng)
        if rng.random() < 0.4:
            wave = augment.equalise(wave, rng)
        if rng.random() < 0.25:
            measured = places.some_room(rng) if places and places.rooms else None
            wave = augment.reverberate(wave, rng, 0.5, 3) if measured is None else convolve(wave, measured)
        if rng.random() < 0.04:
            wave = augment.band_limit(wave, 300, 3400)
        return wave * (loudness / (wave.std() + np.float32(1e-9)))

    def _background(self, length: int, rng: Generator) -> Samples:
        places, kind = self.data.places, rng.random()
        wave = some_music(self.data.waves.music, length, rng) if kind < 0.85 else np.zeros(length, np.float32)
        if kind > 0.75 and places and places.noises:
            noise = places.some_noise(rng, length)
            wave += noise / (noise.std() + np.float32(1e-6))
        if kind > 0.95:
            wave = augment.add_noise(wave + np.float32(1e-3), rng, rng.uniform(-10, 10), rng.uniform(0, 6))
        if rng.random() < _HUM:
            wave = wave * np.float32(rng.choice([0, 0.03, 1])) + mains_hum(length, rng)
        return standardise(wave) * np.float32(10 ** (-rng.triangular(-4, 9, 26) / 20))

    def _among_others(self, length: int, rng: Generator) -> np.ndarray:
        """A voice, and several quieter people who talk at once in the same room."""
        speech, places = self.data.waves.speech, self.data.places
        voice, *others = (
            excerpt(speech.some(rng), length, float(np.exp(rng.normal(0, 0.07))), rng)
            for _ in range(rng.integers(4, 8))
        )
        chatter = np.sum(others, axis=0)
        if places and places.rooms and rng.random() < 0.8:
            room = places.some_room(rng)
            chatter = convolve(chatter, room) / np.linalg.norm(room)
            voice = convolve(voice, room) / np.linalg.norm(room) if rng.random() < 0.7 else voice
        return np.stack([voice, standardise(chatter) * np.float32(10 ** (-rng.triangular(6, 12, 24) / 20))])

    def _two_turns(self, length: int, rng: Generator) -> Samples:
        """Someone who answers is a voice too, however quiet, and even if they interrupt."""
        time, change = np.arange(length), rng.uniform(0.25, 0.75) * length
        first = np.clip((change - time) / 800, 0, 1)
        second = np.clip((time - change + rng.uniform(-0.3, 0.5) * SAMPLE_RATE) / 800, 0, 1)
        levels = rng.permutation([1, 10 ** (-rng.uniform(0, 26) / 20)])
        turns = [level * share * self._voice(length, rng) for level, share in zip(levels, (first, second), strict=True)]
        return np.sum(turns, axis=0, dtype=np.float32)

    def _pair(self, rng: Generator) -> np.ndarray:
        length, chatter = self.stage.frames * HOP - 1, self.stage.chatter
        company = rng.random() if chatter else 1
        if company < chatter:
            return self._among_others(length, rng)
        kind, silence = rng.random(), np.zeros(length, np.float32)
        if company < (1 + _TURNS) * chatter:
            return np.stack([self._two_turns(length, rng), silence if kind < 0.6 else self._background(length, rng)])
        voice = silence if kind < _ALONE else self._voice(length, rng)
        return np.stack([voice, silence if kind > 1 - _ALONE else self._background(length, rng)])

    def draw(self, rng: Generator) -> Tensor:
        """Complex (2, batch, frames, bins): the voice, and its background."""
        pairs = np.stack([self._pair(rng) for _ in range(self.stage.batch)], axis=1)
        return torch.stack([stft(part / SPEECH_RMS) for part in torch.from_numpy(pairs).float()]).to(self.device)

    def losses(self, batch: Tensor, rng: Generator, step: int) -> dict[str, Tensor]:
        """The error in decibels; and in compressed magnitudes, where a faint trace of either part counts too."""
        mixed = batch[0] + batch[1]
        voice, background, mixture = (power(each) + 1e-8 for each in (*batch, mixed))
        mask = self.parts()["separator"](mixed)
        shared = (mixture + voice - background) / 2  # the real part of the mixture times the voice's conjugate
        error = (mask * (mask * mixture - 2 * shared) + voice).mean((1, 2))
        compressed = mixture.sqrt().sqrt()
        traces = [
            ((share + 1e-4).sqrt() * compressed - wanted.sqrt().sqrt()).square().mean((1, 2))
            for share, wanted in ((mask, voice), (1 - mask, background))
        ]
        scale = compressed.square().mean((1, 2))
        return {
            "distortion": (error / mixture.mean((1, 2)) + 1e-3).log10().mean(),
            "traces": 3 * ((traces[0] + traces[1]) / scale).mean(),
        }
