"""A recording's voice without the music and noise behind it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..audio.channels import parabolic_peak
from ..audio.mel import HOP, N_FFT, SAMPLE_RATE, Samples, istft, power, stft
from ..audio.pieces import split
from .curves import SECOND, smooth, widen
from .engine import Engine
from .mains import without_buzz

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
    peak, period = parabolic_peak(likeness, lag)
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


_NEGLIGIBLE, _DISTURBING = -27, -21  # dB of background beside the voice: left in, and wholly taken out
_TRACE, _PRESENT = -14, -10  # dB of voice beside everything: what music leaves of itself, and what is surely a voice


class Separation(NamedTuple):
    voice: Samples  # where the background is negligible, the very samples of the recording
    mask: Tensor | None  # (frames, N_FFT // 2 + 1): the voice's share of each bin


def _ramp(ratio: np.ndarray, low_db: float, high_db: float) -> np.ndarray:
    return np.interp(10 * np.log10(ratio + 1e-12), (low_db, high_db), (0, 1))


def _judged(mask: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """For each frame, (frames, 1): whether a voice is near, and how far its background needs taking out."""
    # Where an instrument is mistaken for a voice, the mask is seldom near 1, so its eighth power is the sure part.
    shares = mask, 1 - mask, mask.square().square_().square_()
    voice, rest, sure = (share.square().mul_(energy).sum(-1).double().numpy() + 1e-30 for share in shares)
    syllables, behind = smooth(voice, SECOND // 2), smooth(rest, SECOND // 2)
    share = smooth(sure, 3 * SECOND // 4) / smooth(voice + rest, 3 * SECOND // 4)
    present = smooth(widen(_ramp(share, _TRACE, _PRESENT), SECOND // 2), 8)
    needed = smooth(widen(_ramp(behind / widen(syllables, 3 * SECOND), _NEGLIGIBLE, _DISTURBING), SECOND), 16)
    return torch.from_numpy(present).float()[:, None], torch.from_numpy(needed).float()[:, None]


def _has_background(energy: Tensor, rough: Tensor) -> bool:
    return bool(_judged(rough[0].cpu(), energy)[1].any())


def separate(
    engine: Engine,
    wave: Samples,
    keep_mask: bool = False,
    song: bool = False,
    advance: Callable[[float], None] = lambda share: None,
) -> Separation:
    """Without a separator, everything is taken for the voice. In a `song`, so is any lone line of melody."""
    if not (separator := engine.networks.separator):
        return Separation(wave, None)
    heard, _ = without_buzz(wave)  # which the separator may take for a held note
    frames, background = len(wave) // HOP + 1, None
    masks = torch.zeros(frames, N_FFT // 2 + 1, dtype=torch.float16) if keep_mask else None
    for piece in split(frames):
        part = torch.from_numpy(piece.samples(heard))
        scale = part.abs().max() + 1e-30
        spectrum = stft(part / scale)
        energy = power(spectrum)
        worth_refining = None if keep_mask else partial(_has_background, energy)
        mask = separator(spectrum[None].to(engine.device), worth_refining)[0].cpu()
        present, needed = _judged(mask, energy)
        if needed.any() and (alone := solo(energy, song)).any():
            mask = mask.lerp(torch.ones(1), torch.from_numpy(alone).float()[:, None])
            present, needed = _judged(mask, energy)
        if masks is not None:
            masks[piece.first : piece.last] = (mask * present)[piece.own]
        if needed.any():
            background = torch.zeros(frames * HOP) if background is None else background
            piece.add(background, scale * istft(spectrum * ((1 - mask * present) * needed)), HOP)
        advance((piece.last - piece.first) / frames)
    if background is None:
        return Separation(wave, masks)
    voice = background.numpy()[: len(wave)]
    np.subtract(heard, voice, out=voice)
    voice[np.abs(voice) < 1e-5 * max(wave.max(), -wave.min())] = 0  # rounding would be levelled up, and given a voice
    return Separation(voice, masks)
