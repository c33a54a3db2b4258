"""How loud a recording is. Every curve here has one value for each of the mel's frames."""

from dataclasses import dataclass

import numpy as np
import torch

from ..audio.mel import HOP, Samples
from ..audio.pieces import Piece
from ..audio.speech_level import SPEECH_RMS, frame_power
from .curves import SECOND, local_mean, smooth, widen

CEILING = 0.97  # of full scale
_NOTHING = 1e-14  # of the greatest power; it keeps silence out of divisions and logarithms


def power_curve(wave: Samples) -> np.ndarray:
    halves = np.pad(frame_power(wave).astype(np.float64), (1, int(len(wave) % HOP == 0)), "edge")
    return (halves[:-1] + halves[1:]) / 2


def silence(power: np.ndarray) -> float:
    """The power that counts as none in this recording."""
    return max(_NOTHING * float(power.max()), 1e-60)


@dataclass
class Dynamics:
    """The source's speech and loudness: taken out before the networks, and put back after them.

    Each turn is treated by itself, so that a loud person's level doesn't spill over a quiet one's words.
    """

    power: np.ndarray
    speech: np.ndarray
    voiced: np.ndarray
    turns: list[slice]

    def levelling(self) -> np.ndarray:
        """The gain that brings each sentence to the level that the networks were trained at."""
        return np.concatenate([levelling(self.power[turn], self.speech[turn]) for turn in self.turns])

    def impose(self, wave: Samples) -> None:
        """Give converted audio the source's loudness and its pauses, in place."""
        ours = power_curve(wave) + _NOTHING * SPEECH_RMS**2
        gain = np.concatenate([_restoring(self.power[turn], self.speech[turn], ours[turn]) for turn in self.turns])
        # A voice's own floor stays through short pauses: one that comes and goes is heard more than a steady one.
        gain *= smooth(widen(self.speech, 3 * SECOND // 4), SECOND // 5)
        # Never much louder than the source nearby, which keeps digital silence silent; and never clipped.
        peaks = np.maximum.reduceat(np.abs(wave), np.arange(0, len(wave), HOP))
        peaks = widen(np.pad(peaks, (0, len(gain) - len(peaks))), 1) + 1e-12
        # A loud phrase is turned down as a whole. Ducking each of its peaks would flatten its syllables.
        gain *= smooth(-widen(-np.minimum(CEILING / (peaks * gain + 1e-30), 1), SECOND), SECOND)
        most = np.minimum(np.sqrt(30 * widen(self.power, 4) / ours), CEILING / peaks)
        apply_gain(wave, smooth(-widen(-np.minimum(gain, most), 2), 2))


def levelling(power: np.ndarray, speech: np.ndarray, quick: bool = False) -> np.ndarray:
    """The gain that follows sentences, or with `quick` words."""
    if not speech.any():
        return np.zeros_like(power)
    peaks = widen(power, SECOND // (4 if quick else 2)) + silence(power)
    gain = np.exp(-0.5 * local_mean(np.log(peaks), speech, SECOND // 3 if quick else 3 * SECOND // 2))
    loud = (power * gain**2)[speech]
    return gain * SPEECH_RMS / np.sqrt(loud[loud >= 0.1 * loud.mean()].mean())


def _restoring(power: np.ndarray, speech: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """The gain that takes the converted audio's power, `ours`, to the source's."""
    weights = speech * np.minimum(ours / SPEECH_RMS**2, 1)
    if smooth(weights, SECOND // 2).max() <= 1e-3:
        return np.zeros_like(power)
    # Voices differ in how they stress a syllable, so the level follows sentences only.
    ratio = np.log((smooth(power, SECOND // 4) + silence(power)) / smooth(ours, SECOND // 4))
    return np.exp(0.5 * local_mean(ratio, weights, 3 * SECOND // 2))


def apply_gain(wave: Samples, gain: np.ndarray) -> None:
    """Multiply by a curve, joined up between frames, in place. `wave` starts on the curve's first frame."""
    gain = np.append(gain, gain[-1]).astype(np.float32)
    ramp = np.arange(HOP, dtype=np.float32) / HOP
    for first in range(0, len(gain) - 1, 1024):
        part, knots = wave[first * HOP : (first + 1024) * HOP], gain[first : first + 1025]
        part *= (knots[:-1, None] + np.diff(knots)[:, None] * ramp).ravel()[: len(part)]


def levelled(wave: Samples, gain: np.ndarray, piece: Piece) -> torch.Tensor:
    """A piece of a recording, times its part of `gain`."""
    apply_gain(part := piece.samples(wave).copy(), gain[piece.seen])
    return torch.from_numpy(part)
