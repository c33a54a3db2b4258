"""Speech made into song by WORLD: held notes, glides and vibrato. The corpus has no real singing."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.support.optional import require

LOWEST, HIGHEST = 70.0, 900.0  # Hz
_TOP_NOTE = 1100.0  # Hz, of a held note
_SECOND = SAMPLE_RATE / HOP  # frames


class Song(NamedTuple):
    wave: Samples
    f0: np.ndarray  # in Hz, for each of the mel's frames
    voiced: np.ndarray


def melody(frames: int, centre: float, rng: Generator) -> np.ndarray:
    """Notes within a fifth of `centre`, joined by steps or glides, with a vibrato that comes and goes."""
    ends = np.cumsum(rng.uniform(0.25, 1.0, frames // 8 + 2) * _SECOND)
    semitones = rng.integers(-7, 8, len(ends)).astype(float)[np.searchsorted(ends, np.arange(frames))]
    stepped, gliding = (ndimage.gaussian_filter1d(semitones, width, mode="nearest") for width in (1.5, 8))
    time = np.arange(frames) / _SECOND
    glide, depth = (np.interp(time, np.arange(len(ends)), rng.random(len(ends))) for _ in range(2))
    vibrato = 0.7 * depth * np.sin(2 * np.pi * rng.uniform(4.5, 6.5) * time)
    return np.clip(centre * 2 ** ((stepped + glide * (gliding - stepped) + vibrato) / 12), LOWEST, HIGHEST)


def sing(wave: Samples, f0: np.ndarray, voiced: np.ndarray, centre: float, rng: Generator, longest: float = 4) -> Song:
    """The same words around the note `centre`. `f0` is the speech's own.

    The louder vowels are drawn out, by up to `longest` times their length.
    """
    world, samples = require("pyworld", "Singing"), wave.astype(np.float64)
    spoken, times = (f0 * voiced).astype(np.float64), np.arange(len(f0)) / _SECOND
    envelope, breath = (analyse(samples, spoken, times, SAMPLE_RATE) for analyse in (world.cheaptrick, world.d4c))
    loudness = envelope.sum(1)
    held = ndimage.gaussian_filter1d((voiced & (loudness > np.median(loudness[voiced]))).astype(float), 1)
    clock = np.cumsum(1 + rng.uniform(1, longest) * held)
    origin = np.interp(np.arange(int(clock[-1])), clock - clock[0], np.arange(len(f0)))
    below, share = np.minimum(origin.astype(int), len(f0) - 2), np.minimum(origin % 1, 1)[:, None]
    envelope, breath = (part[below] ** (1 - share) * part[below + 1] ** share for part in (envelope, breath))
    notes, sounding = melody(len(origin), centre, rng), voiced[origin.round().astype(int)]
    sung = world.synthesize(notes * sounding, envelope, breath, SAMPLE_RATE, 1000 / _SECOND)
    return Song(standardise(np.resize(sung, len(notes) * HOP).astype(np.float32)), notes, sounding)


def hold(wave: Samples, f0: np.ndarray, frames: int, rng: Generator) -> Samples:
    """One of the speech's vowels, sung or hummed on one or two long notes. `f0` is 0 where the speech is unvoiced.

    The pitch wavers at random, which is what tells a voice from a synthesiser's note.
    """
    world, samples, times = require("pyworld", "Singing"), wave.astype(np.float64), np.arange(len(f0)) / _SECOND
    envelope = world.cheaptrick(samples, f0, times, SAMPLE_RATE)
    loudness = envelope.sum(1) * (f0 > 0)
    vowel = envelope[rng.choice(len(f0), p=loudness / loudness.sum())]
    hz = np.linspace(0, SAMPLE_RATE / 2, len(vowel))
    if rng.random() < 0.5:  # through the nose
        vowel = vowel / (1 + (hz / rng.uniform(300, 700)) ** 4)

    def wavering(width: float) -> np.ndarray:
        curve = ndimage.gaussian_filter1d(rng.standard_normal(frames), width)
        return curve / curve.std()

    leap = ndimage.gaussian_filter1d((np.arange(frames) > rng.uniform(0, 2) * frames) * rng.uniform(-5, 5), 3)
    vibrato = rng.uniform(0, 0.7) * np.sin(2 * np.pi * rng.uniform(4.5, 6.5) * np.arange(frames) / _SECOND)
    semitones = leap + vibrato + rng.uniform(0.03, 0.2) * wavering(12) + rng.uniform(0, 0.06) * wavering(1)
    notes = np.minimum(np.exp(rng.uniform(np.log(LOWEST), np.log(_TOP_NOTE))) * 2 ** (semitones / 12), _TOP_NOTE)
    swelling = np.exp(rng.uniform(0.05, 0.5) * wavering(20))[:, None]
    breath = np.tile(np.clip((hz / rng.uniform(4000, 12_000)) ** 2, 1e-3, 0.9), (frames, 1))
    return standardise(
        world.synthesize(notes, vowel * swelling, breath, SAMPLE_RATE, 1000 / _SECOND).astype(np.float32)
    )
