"""Where a recording has speech, and how loud. Every curve here has one value for each of the mel's frames."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..audio.mel import HOP, SAMPLE_RATE, Samples
from ..audio.speech_level import SPEECH_RMS, frame_power

CEILING = 0.97  # of full scale
_SECOND = SAMPLE_RATE // HOP  # frames
_SILENT = 1e-16  # power


def _smooth(curve: np.ndarray, reach: int) -> np.ndarray:
    window = np.hanning(2 * reach + 3)[1:-1]
    return np.convolve(np.pad(curve.astype(np.float64), reach, "edge"), window / window.sum(), "valid")


def _widen(curve: np.ndarray, reach: int) -> np.ndarray:
    """The largest value within `reach` frames."""
    return sliding_window_view(np.pad(curve, reach, "edge"), 2 * reach + 1).max(-1)


def _local_mean(curve: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """A weighted running mean, which crosses stretches without weight in a straight line."""
    total = _smooth(weights, reach)
    known = np.flatnonzero(total > 1e-3)
    return np.interp(np.arange(len(curve)), known, _smooth(curve * weights, reach)[known] / total[known])


def _power(wave: Samples) -> np.ndarray:
    halves = np.pad(frame_power(wave).astype(np.float64), (1, int(len(wave) % HOP == 0)), "edge")
    return (halves[:-1] + halves[1:]) / 2


def prominence(mel: Tensor) -> Tensor:
    """By how many dB each frame of a log10 (frames, 80) stands out from the steady noise, in its best octave or so."""
    bands = F.avg_pool2d((mel * np.log(10)).exp()[None], (5, 10), (1, 10), (2, 0), count_include_pad=False)[0].log10()
    sounding = bands[mel.amax(-1) > -7]  # digital silence is no noise floor
    if not len(sounding):
        return torch.zeros_like(mel[:, 0])
    return 20 * (bands - sounding.kthvalue(len(sounding) // 8 + 1, dim=0).values).amax(-1)


class Dynamics:
    """The source's speech and loudness: taken out before the networks, and put back after them."""

    def __init__(self, wave: Samples, prominence: np.ndarray, voicing: np.ndarray) -> None:
        self.power = _power(wave)
        sounding = self.power > _SILENT
        # Quiet, steady sound with a pitch is mains hum; as loud as speech, it is a held vowel.
        changing = (prominence > 6) & (_smooth(prominence > 6, _SECOND // 2) > 0.35)
        voiced = (voicing > 0.5) & sounding & (changing | (_smooth(self.power > 3e-4, 3) > 0.5))
        lively = (prominence > 9) & sounding
        # A click or a knock stands out too, but briefly and without a pitch. A whisper lasts.
        self.speech = voiced | (
            lively & (_widen(_smooth(voiced, 3) > 0.6, _SECOND // 2) | (_smooth(lively, _SECOND // 2) > 0.4))
        )
        self.voiced = voiced

    def levelling(self) -> np.ndarray:
        """The gain that brings each sentence to the level that the networks were trained at."""
        if not self.speech.any():
            return np.zeros_like(self.power)
        peaks = _widen(self.power, _SECOND // 2) + _SILENT
        gain = np.exp(-0.5 * _local_mean(np.log(peaks), self.speech, 3 * _SECOND // 2))
        levelled = (self.power * gain**2)[self.speech]
        return gain * SPEECH_RMS / np.sqrt(levelled[levelled >= 0.1 * levelled.mean()].mean())

    def impose(self, wave: Samples) -> None:
        """Give converted audio the source's loudness and its pauses, in place."""
        ours = _power(wave) + _SILENT
        weights = self.speech * np.minimum(ours / SPEECH_RMS**2, 1)
        if _smooth(weights, _SECOND // 2).max() <= 1e-3:
            wave[:] = 0
            return
        # Voices differ in how they stress a syllable, so the level follows phrases only.
        ratio = np.log((_smooth(self.power, _SECOND // 4) + _SILENT) / _smooth(ours, _SECOND // 4))
        gain = np.exp(0.5 * _local_mean(ratio, weights, _SECOND // 2))
        gain *= _smooth(_widen(self.speech, _SECOND // 3), _SECOND // 8)
        # Never much louder than the source nearby, which keeps digital silence silent; and never clipped.
        peaks = np.maximum.reduceat(np.abs(wave), np.arange(0, len(wave), HOP))
        peaks = _widen(np.pad(peaks, (0, len(gain) - len(peaks))), 1) + 1e-12
        most = np.minimum(np.sqrt(30 * _widen(self.power, 4) / ours), CEILING / peaks)
        apply_gain(wave, _smooth(-_widen(-np.minimum(gain, most), 2), 2))


def apply_gain(wave: Samples, gain: np.ndarray) -> None:
    """Multiply by a curve, joined up between frames, in place. `wave` starts on the curve's first frame."""
    gain = np.append(gain, gain[-1]).astype(np.float32)
    ramp = np.arange(HOP, dtype=np.float32) / HOP
    for first in range(0, len(gain) - 1, 1024):
        part, knots = wave[first * HOP : (first + 1024) * HOP], gain[first : first + 1025]
        part *= (knots[:-1, None] + np.diff(knots)[:, None] * ramp).ravel()[: len(part)]
