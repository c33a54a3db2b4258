"""A post-filter for the `fast` sampler.

Its mel is the most typical one, an average over many ways of saying a sound, so its formants move less than real
ones and it mumbles. Loudness and the spectrum's tilt are left alone: exaggerating those sounds worse.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..audio.mel import N_MELS

_FORMANT_CEPSTRA = (5, 22)
_SYLLABLE = 15  # frames
_STRENGTH = 0.2  # more gains a little MOS, and costs similarity and MCD


def articulate(mel: Tensor) -> Tensor:
    """Widen the formants' movements about their running mean, in a log (frames, N_MELS)."""
    orders, bands = torch.arange(*_FORMANT_CEPSTRA), torch.arange(N_MELS)
    cosines = math.sqrt(2 / N_MELS) * torch.cos(math.pi * orders[:, None] * (bands + 0.5) / N_MELS).to(mel.device)
    cepstra = cosines @ mel.T
    movement = cepstra - F.avg_pool1d(cepstra, _SYLLABLE, 1, _SYLLABLE // 2, count_include_pad=False)
    return mel + _STRENGTH * movement.T @ cosines
