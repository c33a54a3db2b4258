"""A post-filter for the `fast` sampler.

Its mel is the most typical one, an average over many ways of saying a sound, so its formants move less than real
ones and it mumbles. Loudness and the spectrum's tilt are left alone: exaggerating those sounds worse.
"""

from torch import Tensor

from .mel import liftered, smoothed

_FORMANT_CEPSTRA = range(5, 22)
_SYLLABLE = 15  # frames
_STRENGTH = 0.2  # more gains a little MOS, and costs similarity and MCD


def postfilter(mel: Tensor) -> Tensor:
    """Widen the formants' movements about their running mean, in a log (..., frames, N_MELS)."""
    return mel + _STRENGTH * liftered(mel - smoothed(mel.movedim(-2, 0), _SYLLABLE).movedim(0, -2), _FORMANT_CEPSTRA)
