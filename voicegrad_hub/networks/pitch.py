"""Pitch: tracking it, and describing it to the other networks."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..audio.mel import MEL_FLOOR, N_FFT, N_MELS, SAMPLE_RATE, Samples, filterbank
from .layers import Stack

F0_MIN, F0_MAX = 45.0, 720.0  # Hz: the scale's 0 and 1. Songs go beyond it.
CLASS_STEPS = 127  # between those two
PITCH_FEATURES = N_MELS + 1
LOW_BINS = 128  # the spectrum up to 2 kHz, where the mel is too coarse for a deep voice's harmonics
MEL_CENTRE = 2.3  # added to a log10 mel, to bring it near zero
_TOP_NOTES = 950  # Hz
_COMBS, _HIGHER_COMBS = 1024, 162


class Pitch(NamedTuple):
    """Both are (..., frames). F0 is in Hz and runs on through unvoiced frames; voicing is a probability."""

    f0: Tensor
    voicing: Tensor


def to_scale(f0: Tensor) -> Tensor:
    """Hz to a logarithmic scale on which F0_MIN is 0 and F0_MAX is 1."""
    return (f0 / F0_MIN).log() / math.log(F0_MAX / F0_MIN)


def from_scale(position: Tensor) -> Tensor:
    return F0_MIN * (position * math.log(F0_MAX / F0_MIN)).exp()


def usual_range(f0: Tensor) -> Tensor:
    """The median of some voiced frames in Hz, and the standard deviation of log F0 as its quartiles imply it."""
    low, median, high = np.quantile(f0.numpy(), [0.25, 0.5, 0.75])
    return torch.tensor([median, max(np.log(high / low) / 1.349, 0.01)], dtype=torch.float32)


@cache
def _combs() -> Samples:
    f0 = np.geomspace(F0_MIN, F0_MAX, _COMBS, dtype=np.float32)
    f0 = np.append(f0, f0[1 : 1 + _HIGHER_COMBS] * np.float32(F0_MAX / F0_MIN))[:, None]
    hz = np.fft.rfftfreq(N_FFT, 1 / SAMPLE_RATE).astype(np.float32)
    distance = hz - np.maximum(np.round(hz / f0), 1) * f0
    peaks = np.exp(-0.5 * np.minimum((distance / 14) ** 2, 50))  # 14 Hz fits the main lobe of the mel's window
    mel = np.einsum("fk,km->fm", peaks / peaks.mean(1, keepdims=True), filterbank() / filterbank().sum(0))
    return (2 * np.log10(mel + 0.05)).astype(np.float32)


def describe(f0: Tensor) -> Tensor:
    """(..., frames) to (..., frames, PITCH_FEATURES): the log mel of a flat harmonic comb, then log F0."""
    position = to_scale(f0).clamp(0.0, 1 + _HIGHER_COMBS / _COMBS)
    comb = torch.as_tensor(_combs(), device=f0.device)[(position * (_COMBS - 1)).round().long()]
    return torch.cat([comb, (position[..., None] - 0.45) * 8], dim=-1)


def harmonic_comb(f0: Tensor) -> Tensor:
    return describe(f0)[..., :N_MELS]


def pitch_input(pitch: Pitch) -> Tensor:
    """(batch, frames, PITCH_FEATURES + 2)."""
    voicing = pitch.voicing[..., None]
    return torch.cat([describe(pitch.f0), 2 * voicing - 1, torch.ones_like(voicing)], dim=-1)


def bridge(f0: Tensor, voiced: Tensor) -> Tensor:
    """Join the voiced frames of (frames,) with straight lines in log F0."""
    count = len(f0)
    index = torch.arange(count, device=f0.device)
    before = torch.where(voiced, index, -1).cummax(0).values
    after = torch.where(voiced, index, count).flip(0).cummin(0).values.flip(0)
    before, after = torch.where(before < 0, after, before), torch.where(after == count, before, after)
    before, after = before.clamp(0, count - 1), after.clamp(0, count - 1)
    share = ((index - before) / (after - before).clamp_min(1)).clamp(0, 1)
    return torch.lerp(f0[before].log(), f0[after].log(), share).exp()


def likeliest(classes: Tensor) -> tuple[Tensor, Tensor]:
    """The F0 that the pitch classes' logits point to, and the chance that it is right."""
    chances = classes.softmax(-1)
    index = chances.argmax(-1, keepdim=True).clamp(4, classes.shape[-1] - 5) + torch.arange(
        -4, 5, device=classes.device
    )
    near = chances.gather(-1, index)
    certainty = near.sum(-1)
    return from_scale((near * index).sum(-1) / certainty / CLASS_STEPS), certainty


def with_top_notes(pitch: Pitch, magnitude: Tensor, highest: float) -> Pitch:
    """Read the highest notes from a spectrum, (frames, bins), since the tracker has learned few above 900 Hz.

    Such a note is one clear peak, with nothing under it.
    """
    first, last = (round(hz * N_FFT / SAMPLE_RATE) for hz in (_TOP_NOTES, highest))
    if last <= first:
        return pitch
    size, at = magnitude[:, first - 1 : last + 1].max(-1)
    alone = (size > 12 * magnitude[:, 3 : first - 5].amax(-1)) & (size > 0.5 * magnitude.amax(-1))
    alone &= size > 30 * magnitude[:, last + 5 : 2 * first - 8].mean(-1)
    before, peak, after = (magnitude.gather(1, first - 1 + at[:, None] + torch.arange(-1, 2)) + 1e-12).log().T
    place = first - 1 + at + (0.5 * (after - before) / (2 * peak - before - after + 1e-9)).clamp(-1, 1)
    return Pitch((place * SAMPLE_RATE / N_FFT).where(alone, pitch.f0), pitch.voicing.masked_fill(alone, 1))


class PitchTracker(nn.Module):
    """Reads F0 from a mel. Given the recording's spectrum too, it copes better with noise and deep voices."""

    def __init__(self, width: int, blocks: int, classes: int = CLASS_STEPS + 1) -> None:
        super().__init__()
        self.classes, self.highest = classes, F0_MIN * (F0_MAX / F0_MIN) ** ((classes - 1) / CLASS_STEPS)
        self.inlet = nn.Linear(N_MELS + LOW_BINS + 1, width)
        self.stack = Stack(width, blocks, kernel=7)
        self.outlet = nn.Linear(width, classes + 1)

    @staticmethod
    def features(mel: Tensor, magnitude: Tensor | None) -> Tensor:
        """Log10 (..., frames, N_MELS) and linear (..., frames, bins) to the network's input."""
        mel = mel.clamp_min(MEL_FLOOR) + MEL_CENTRE
        if magnitude is None:
            return nn.functional.pad(mel, (0, LOW_BINS + 1))
        low = (magnitude[..., :LOW_BINS] + 1e-3).log10()
        return torch.cat([mel, 2 * (low - low.mean(-1, keepdim=True)), torch.ones_like(mel[..., :1])], dim=-1)

    def logits(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Of the pitch classes, (batch, frames, classes), and of voicing, (batch, frames)."""
        out = self.outlet(self.stack(self.inlet(features))).float()
        return out[..., :-1], out[..., -1]

    def forward(self, mel: Tensor, magnitude: Tensor | None = None) -> Pitch:
        """The pitch of one clip's (frames, N_MELS)."""
        classes, voicing = (out[0] for out in self.logits(self.features(mel, magnitude)[None]))
        (f0, certainty), voicing = likeliest(classes), voicing.sigmoid()
        return Pitch(bridge(f0, (voicing > 0.5) & (certainty > 0.5)), voicing)
