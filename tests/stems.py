"""Speech over music, from known parts, and the mask that a perfect separator would give."""

import numpy as np
import soxr
import torch

from helpers import RATE
from voicegrad_hub.audio.mel import power, stft


def music(length, rate=RATE, channels=2, seed=0):
    """Chords, with a hiss like a cymbal's, at an RMS of 1. The channels differ."""
    random, time = np.random.default_rng(seed), np.arange(length) / rate
    notes = 110 * 2 ** (random.integers(0, 48, (channels, 6, 1)) / 12)
    wave = (np.sin(2 * np.pi * notes * time).sum(1) + 0.05 * random.standard_normal((channels, length))).T
    return (wave / wave.std()).astype(np.float32)


def ideal_mask(voice, rest, rate=RATE):
    """Of two mono waves."""
    voice, rest = (power(stft(torch.from_numpy(soxr.resample(np.array(x, "f"), rate, RATE)))) for x in (voice, rest))
    return voice / (voice + rest + 1e-20)
