"""What a live microphone picks up: speech that starts and stops, empty rooms, company, and keyboards."""

import numpy as np
from numpy.random import Generator
from scipy import signal

from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.speech_level import SPEECH_RMS

from . import augment
from .places import Places, convolve


def typing(length: int, rng: Generator) -> Samples:
    """Made-up keystrokes and knocks, whose peaks are about 1: bursts of noise that ring briefly."""
    wave, at = np.zeros(length + SAMPLE_RATE), rng.uniform(0, 0.3)
    pace, decay, ring = np.exp(rng.uniform(np.log([0.07, 0.001, 150]), np.log([0.5, 0.02, 5000])))
    time = np.arange(int(6 * decay * SAMPLE_RATE)) / SAMPLE_RATE
    while (start := int(at * SAMPLE_RATE)) < length:
        burst = rng.standard_normal(len(time)) * np.exp(-time / decay / rng.uniform(0.5, 1.2))
        hz = min(ring * np.exp(rng.normal(0, 0.25)), 7000)
        resonance = signal.iirpeak(hz, max(rng.uniform(0.5, 8), hz / 3000), SAMPLE_RATE)  # any wider is unstable
        burst = signal.lfilter(*resonance, burst) + rng.uniform(0, 0.5) * burst
        wave[start : start + len(time)] += burst / np.abs(burst).max() * rng.uniform(0.3, 1)
        at += pace * rng.uniform(0.3, 1.7)
    return wave[:length].astype(np.float32)


def mains_hum(length: int, rng: Generator) -> Samples:
    """Of unit power: harmonics of 50 or 60 Hz, from a transformer's low hum to a ground loop's buzz."""
    orders = np.arange(1, 121)
    sizes = orders ** -rng.uniform(0.3, 2.5) * np.exp(rng.normal(0, rng.uniform(0, 1), len(orders)))
    sizes[rng.integers(2) :: 2] *= rng.choice([1, 0.3, 0])  # a rectifier gives even orders, and a dimmer odd ones
    phases = rng.choice([0, 2 * np.pi]) * rng.random(len(orders))
    cycle = np.fft.irfft(np.append(0, sizes * np.exp(1j * phases)), 8192)
    cycles = rng.random() + np.arange(length) * (rng.choice([50, 60]) + rng.uniform(-0.3, 0.3)) / SAMPLE_RATE
    return (np.interp(cycles % 1 * len(cycle), np.arange(len(cycle)), cycle) / cycle.std()).astype(np.float32)


def _room_tone(length: int, rng: Generator) -> Samples:
    """Of about unit power, and sometimes with mains hum."""
    tone = augment.add_noise(np.ones(length, np.float32), rng, 0, rng.uniform(0, 7)) - 1
    if rng.random() < 0.25:
        tone += rng.uniform(0, 1.5) * mains_hum(length, rng)
    return tone.astype(np.float32)


def picked_up(wave: Samples, rng: Generator, places: Places | None, behind: Samples | None = None) -> Samples:
    """Standardised speech, or silence, as some microphone in some place hears it, with what is `behind` it there."""
    empty = not wave.any()
    if behind is not None:
        wave = wave + behind * np.float32(SPEECH_RMS * 10 ** (-rng.triangular(6, 12, 28) / 20) / (behind.std() + 1e-9))
    if wave.any():
        in_a_room = rng.random() < (0.5 if behind is None else 0.7)
        wave = augment.degrade(wave, rng, False, places) if in_a_room else augment.equalise(wave, rng)
    other = np.zeros_like(wave)
    if rng.random() < (0.9 if empty else 0.5):
        other += _room_tone(len(wave), rng) * np.float32(10 ** (-rng.uniform(25, 65) / 20))
    if rng.random() < (0.55 if empty else 0.12):
        keys = typing(len(wave), rng) * np.float32(10 ** (rng.uniform(-15, 15) / 20))
        other += convolve(keys, places.some_room(rng)) if places and places.rooms and rng.random() < 0.5 else keys
    if empty and places and places.noises and rng.random() < 0.4:
        noise = places.some_noise(rng, len(wave))
        other += noise * np.float32(10 ** (-rng.uniform(0, 30) / 20) / (noise.std() + 1e-9))
    return wave + np.float32(SPEECH_RMS) * other
