"""Changing a mel's formants while its harmonics stay: a shift in frequency, and the `fast` sampler's post-filter."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .mel import MEL_FLOOR, N_MELS, Samples, band_edges, liftered, smoothed


@cache
def _centres() -> Samples:
    return band_edges()[1:-1].astype(np.float32)


def warped(mel: Tensor, ratio: Tensor) -> Tensor:
    """A (batch, frames, N_MELS) with all that it holds at `ratio`, (batch,), times its frequency."""
    hz = torch.as_tensor(_centres(), device=mel.device)
    wanted = hz / ratio[:, None]
    above = (hz < wanted[..., None]).sum(-1).clamp(1, N_MELS - 1)
    share = ((wanted - hz[above - 1]) / (hz[above] - hz[above - 1])).clamp(0, 1)
    lower, upper = (mel.take_along_dim(band[:, None], -1) for band in (above - 1, above))
    return lower.lerp(upper, share[:, None])


def envelope(mel: Tensor, f0: Tensor) -> Tensor:
    """A log10 (frames, N_MELS) without the harmonics of `f0`, (frames,), in Hz.

    A triangle that reaches one F0 each way covers the same share of them wherever it stands.
    """
    hz = torch.as_tensor(_centres(), device=mel.device)
    window = (1 - (hz[:, None] - hz).abs() / f0[:, None, None]).clamp_min(0)
    magnitude = (mel.clamp_min(MEL_FLOOR) * math.log(10)).exp()
    return ((window * magnitude[:, None]).sum(-1) / window.sum(-1)).log10()


def shift_formants(mel: Tensor, f0: Tensor, semitones: Tensor) -> Tensor:
    """Of a log10 (frames, N_MELS). The bands under F0 hold no formant, so nothing is taken from there."""
    hz, smooth = torch.as_tensor(_centres(), device=mel.device), envelope(mel, f0)
    lowest = (hz < f0[:, None]).sum(-1, keepdim=True).clamp_max(N_MELS - 1)
    smooth = smooth.where(hz >= f0[:, None], smooth.take_along_dim(lowest, -1))
    return mel + warped(smooth[None], (semitones * (math.log(2) / 12)).exp().view(1))[0] - smooth


_FORMANT_CEPSTRA = range(5, 22)
_SYLLABLE = 15  # frames
_STRENGTH = 0.2  # more gains a little MOS, and costs similarity and MCD


def postfilter(mel: Tensor) -> Tensor:
    """Widen the formants' movements about their running mean, in a log (..., frames, N_MELS).

    A predicted mel is an average over many ways of saying a sound, so its formants move too little. Loudness and the
    spectrum's tilt are left alone: exaggerating those sounds worse.
    """
    return mel + _STRENGTH * liftered(mel - smoothed(mel.movedim(-2, 0), _SYLLABLE).movedim(0, -2), _FORMANT_CEPSTRA)
