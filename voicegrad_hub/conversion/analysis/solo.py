"""One unaccompanied line of melody. A hum or a high, held note may be just that, and the separator has heard none."""

import numpy as np
import torch
from torch import Tensor

from ...audio.mel import N_FFT, SAMPLE_RATE
from .curves import SECOND, smooth, widen

_LAGS = range(SAMPLE_RATE // 1200, SAMPLE_RATE // 60)  # samples in a period
_FINE = 2  # lags to a sample
# A frame's correlation with itself a period later, which a second line spoils.
_PUREST, _PURE, _STILL_PURE = 0.985, 0.96, 0.85
_WAVERING = 1.5, 60.0  # cents from frame to frame: a synthesiser's note moves less, and the next note more


def _periods(energy: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's best correlation with itself, and its period in cents."""
    window = torch.fft.rfft(torch.hann_window(N_FFT)).abs().square()
    own, taper = (torch.fft.irfft(x, _FINE * N_FFT)[..., : _FINE * _LAGS.stop + 1] for x in (energy, window))
    likeness = (own / taper * taper[0] / (own[:, :1] + 1e-30)).numpy()
    rows, lags = np.arange(len(likeness)), np.arange(_FINE * _LAGS.start, _FINE * _LAGS.stop)
    fallen = np.minimum.accumulate(likeness, axis=1)[:, lags] < 0.3  # a bass sound is like itself at any short lag
    lag = lags[(likeness[:, lags] * fallen - 1e-4 * lags).argmax(1)]  # of a period's multiples, the first
    before, peak, after = (likeness[rows, lag + step] for step in (-1, 0, 1))
    period = lag + (0.5 * (after - before) / np.maximum(2 * peak - before - after, 1e-9)).clip(-1, 1)
    return peak * fallen[rows, lag - lags[0]], 1200 * np.log2(period)


def solo(energy: Tensor, any_line: bool) -> np.ndarray:
    """From 0 to 1, for each frame of a (frames, bins). Unless `any_line` will do, it must waver as a voice does."""
    (purity, cents), size = _periods(energy), energy.sum(-1).sqrt().double().numpy() + 1e-30
    step = np.abs(np.diff(cents, prepend=cents[0]))

    def share(flags: np.ndarray) -> np.ndarray:
        return smooth(size * flags, SECOND) / smooth(size, SECOND)

    wavering = (purity > _PUREST) & (step > _WAVERING[0]) & (step < _WAVERING[1])
    sure = share(purity > _PURE) > 0.8 if any_line else (share(purity > _PUREST) > 0.85) & (share(wavering) > 0.55)
    # A line is taken whole or not at all, since a drone that came and went would pass for syllables.
    line = sure | (share(purity > _STILL_PURE) > 0.7)
    numbers = np.cumsum(np.diff(line, prepend=False)) * line
    return smooth(widen(np.isin(numbers, numbers[sure]), SECOND // 2), 4)
