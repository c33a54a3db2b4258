"""A post-filter for the `fast` sampler.

Its mel is the most typical one, an average over many ways of saying a sound, so its formants move less than real
ones and it mumbles. Loudness and the spectrum's tilt are left alone: exaggerating those sounds worse.
"""

import torch.nn.functional as F
from torch import Tensor

from ..audio.mel import liftered

_FORMANT_CEPSTRA = range(5, 22)
_SYLLABLE = 15  # frames
_STRENGTH = 0.2  # more gains a little MOS, and costs similarity and MCD


def postfilter(mel: Tensor) -> Tensor:
    """Widen the formants' movements about their running mean, in a log (frames, N_MELS)."""
    steady = F.avg_pool1d(mel.T, _SYLLABLE, 1, _SYLLABLE // 2, count_include_pad=False).T
    return mel + _STRENGTH * liftered(mel - steady, _FORMANT_CEPSTRA)
