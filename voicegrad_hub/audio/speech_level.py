"""Loudness: the one level at which the networks hear speech."""

import numpy as np

from .mel import HOP, Samples

SPEECH_RMS = 0.06


def frame_power(wave: Samples) -> Samples:
    """The mean square of each HOP samples; a last, partial frame is filled with silence."""
    whole = len(wave) // HOP * HOP
    frames, rest = wave[:whole].reshape(-1, HOP), wave[whole:]
    sums = np.einsum("ij,ij->i", frames, frames)
    return (np.append(sums, rest @ rest) if len(rest) else sums) / np.float32(HOP)


def speech_rms(wave: Samples) -> float:
    """The RMS of the frames that are no more than 10 dB under the average, so that pauses don't count."""
    power = frame_power(wave)
    return float(np.sqrt(power[power >= 0.1 * power.mean()].mean()))


def standardise(wave: Samples) -> Samples:
    """Scale speech to SPEECH_RMS."""
    return wave * np.float32(SPEECH_RMS / max(speech_rms(wave), 1e-12))
