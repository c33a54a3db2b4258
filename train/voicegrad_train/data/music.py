"""Music to put behind speech. The corpus has an hour of it, so it is varied, mixed, and joined by synthetic pieces."""

from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy import signal

from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples

from . import augment
from .waves import Recordings, excerpt

_PIECES, _SECONDS = 1500, 5
_SCALES = ([0, 2, 4, 5, 7, 9, 11], [0, 2, 3, 5, 7, 8, 10], [0, 3, 5, 7, 10])
_TABLE = 2048  # samples in one cycle of a wavetable


def _note(hz: float, length: int, partials: np.ndarray, decay: float, attack: float, vibrato: float) -> Samples:
    """A note whose upper partials die away sooner, as a string's do."""
    time = np.arange(length, dtype=np.float32) / SAMPLE_RATE
    cycles = hz * (time + vibrato / 35 * np.sin(35 * time))
    at = (cycles * _TABLE).astype(np.int64) % _TABLE
    kept = np.append(0, partials[: max(int(0.48 * SAMPLE_RATE / hz), 1)])
    bright, dull = (np.fft.irfft(1j * each, _TABLE) * _TABLE for each in (kept, kept * 0.6 ** np.arange(len(kept))))
    fading = np.exp(-decay * time)
    shape = np.minimum(time / attack, 1) * np.minimum((time[-1] - time) / 0.03, 1)
    return ((bright[at] * fading + dull[at] * (1 - fading)) * fading * shape).astype(np.float32)


def _instrument(piece: Samples, beat: float, pitches: np.ndarray, rng: Generator) -> Samples:
    orders = np.arange(1, 61)
    partials = orders ** -rng.uniform(0.5, 2.2) * np.exp(rng.normal(0, 0.6, len(orders)))
    partials[1::2] *= rng.choice([1, 1, 0.15])
    decay, attack = (rng.uniform(1, 7), 0.004) if rng.random() < 0.6 else (0.1, rng.uniform(0.01, 0.2))
    vibrato = rng.uniform(0, 0.012) * (decay < 1)
    step, chord = beat * rng.choice([0.25, 0.5, 0.5, 1, 2, 4]), rng.choice([1, 1, 2, 3, 4])
    lowest, ring, part = rng.integers(len(pitches) - 14), rng.choice([0.6, 1, 1, 2.5]), np.zeros_like(piece)
    for start in np.arange(0, len(piece) - 2000, step * SAMPLE_RATE).astype(int):
        root, length = lowest + rng.integers(8), min(int(step * ring * SAMPLE_RATE) + 600, len(piece) - start)
        for semitone in pitches[root : root + 2 * chord : 2] if rng.random() < 0.85 else []:
            part[start : start + length] += _note(2 ** (semitone / 12), length, partials, decay, attack, vibrato)
    return part


def _drum(piece: Samples, beat: float, rng: Generator) -> Samples:
    time = np.arange(SAMPLE_RATE // 2) / SAMPLE_RATE
    if rng.random() < 0.35:  # a skin, whose pitch falls
        hit = np.sin(2 * np.pi * np.cumsum(rng.uniform(45, 160) * (1 + 2 * np.exp(-40 * time))) / SAMPLE_RATE)
    else:  # a snare or a cymbal
        band = signal.butter(2, np.exp(rng.uniform(np.log(200), np.log(6500))), "high", fs=SAMPLE_RATE, output="sos")
        hit = signal.sosfilt(band, rng.standard_normal(len(time)))
    onsets = np.arange(0, len(piece), beat * SAMPLE_RATE / rng.choice([1, 2, 4])).astype(int)
    beats = np.zeros_like(piece)
    beats[onsets] = np.resize((rng.random(8) < 0.55) * rng.uniform(0.5, 1, 8), len(onsets))
    return signal.fftconvolve(beats, hit * np.exp(-rng.uniform(6, 60) * time))[: len(piece)].astype(np.float32)


@lru_cache(_PIECES)
def synthetic(number: int) -> np.ndarray:
    """A few instruments and drums, in one key and tempo."""
    rng, piece = np.random.default_rng([number, _PIECES]), np.zeros(_SECONDS * SAMPLE_RATE, np.float32)
    beat, scale = 60 / rng.uniform(60, 170), np.array(_SCALES[rng.integers(len(_SCALES))])
    pitches = 12 * np.log2(rng.uniform(36, 72)) + (scale + 12 * np.arange(5)[:, None]).ravel()
    parts = [_instrument(piece, beat, pitches, rng) for _ in range(rng.integers(1, 5))]
    parts += [_drum(piece, beat, rng) for _ in range(rng.choice([0, 0, 2, 3]))]
    for part in parts:
        piece += part * np.float32(10 ** (rng.uniform(-12, 0) / 20) / (part.std() + 1e-6))
    if rng.random() < 0.2:
        piece = np.tanh(piece * np.float32(rng.uniform(0.5, 4)))
    if rng.random() < 0.7:
        piece = augment.reverberate(piece, rng, rng.uniform(0.4, 2), rng.uniform(-3, 12))
    return piece.astype(np.float16)


def some_music(recorded: Recordings, length: int, rng: Generator) -> Samples:
    """Of about unit power."""
    music = np.zeros(length, np.float32)
    for _ in range(1 + (rng.random() < 0.3)):
        piece = recorded.some(rng) if rng.random() < 0.7 else synthetic(int(rng.integers(_PIECES)))
        part = excerpt(piece, length, float(np.exp(rng.uniform(-0.4, 0.4))), rng)
        music += part * np.float32(rng.uniform(0.4, 1) / (part.std() + 1e-6))
    music = augment.equalise(music, rng) if rng.random() < 0.7 else music
    return music / (music.std() + np.float32(1e-6))
