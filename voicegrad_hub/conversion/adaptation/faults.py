"""Faults of a reference that would give a voice unlike its owner's."""

import numpy as np
import torch

from ...audio.mel import HOP, N_FFT, SAMPLE_RATE, Samples, power, stft

NARROW = 5800  # Hz; speech that ends lower has lost its *s*, and much of what tells voices apart
CLIPPED = 0.012  # of the samples
_BAND = 16  # bins, or 250 Hz
_FAINTEST, _MOVING = 72, 9  # dB: how far under the strongest band one may be, and how much it must vary, to hold speech
_CLIFF, _EDGES = 36, range(12, 21)  # dB that a telephone's filter loses in 500 Hz; and the bands where it may have


def bandwidth(wave: Samples) -> float:
    """The highest frequency, in Hz, at which levelled speech still moves.

    A steady hiss above it does not count, nor does a codec's noise beyond a filter's edge, which moves with the speech.
    """
    bands = power(stft(torch.from_numpy(wave)))[:, :-1].unflatten(-1, (-1, _BAND)).mean(-1).numpy()
    low, high = 10 * np.log10(np.quantile(bands, (0.2, 0.98), axis=0) + 1e-20)
    speaking = np.flatnonzero((high > high.max() - _FAINTEST) & (high - low > _MOVING))
    cliffs = [edge for edge in _EDGES if high[edge - 6 : edge - 2].max() - high[edge:].max() > _CLIFF]
    return float(min([speaking.max(initial=0) + 1, *cliffs])) * _BAND * SAMPLE_RATE / N_FFT


def clipped_share(wave: Samples, speech: np.ndarray) -> float:
    """How many more of the speech's samples lie near its ceiling or its floor than would by nature.

    That also finds clipping that has since been turned down, resampled or compressed.
    """
    samples = wave[np.repeat(speech, HOP)[: len(wave)]]
    if len(samples) < SAMPLE_RATE // 2:
        return 0.0
    share = 0.0
    for side in (samples, -samples):
        top = np.quantile(side, 0.999)
        near, below = (np.mean((side > low * top) & (side <= (low + 0.2) * top)) for low in (0.82, 0.62))
        share += max(float(near - below), 0)
    return share
