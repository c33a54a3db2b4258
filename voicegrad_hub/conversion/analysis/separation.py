"""A recording's voice without the music and noise behind it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...audio.mel import HOP, N_FFT, Samples, istft, power, stft
from ...audio.pieces import split
from ..engine import Engine
from .curves import SECOND, smooth, widen
from .mains import without_buzz
from .solo import solo

_NEGLIGIBLE, _DISTURBING = -27, -21  # dB of background beside the voice: left in, and wholly taken out
_CONFIDENCE = 8  # a power of the mask. Where an instrument is mistaken for a voice, the mask is seldom near 1.
_TRACE, _PRESENT = -14, -10  # dB of voice beside everything: what music leaves of itself, and what is surely a voice


class Separation(NamedTuple):
    voice: Samples  # where the background is negligible, the very samples of the recording
    mask: Tensor | None  # (frames, N_FFT // 2 + 1): the voice's share of each bin


def _ramp(ratio: np.ndarray, low_db: float, high_db: float) -> np.ndarray:
    return np.interp(10 * np.log10(ratio + 1e-12), (low_db, high_db), (0, 1))


def _judged(mask: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    """For each frame, (frames, 1): whether a voice is near, and how far its background needs taking out."""
    voice, rest, sure = (
        (share.square() * energy).sum(-1).double().numpy() + 1e-30 for share in (mask, 1 - mask, mask**_CONFIDENCE)
    )
    syllables, behind = smooth(voice, SECOND // 2), smooth(rest, SECOND // 2)
    share = smooth(sure, 3 * SECOND // 4) / smooth(voice + rest, 3 * SECOND // 4)
    present = smooth(widen(_ramp(share, _TRACE, _PRESENT), SECOND // 2), 8)
    needed = smooth(widen(_ramp(behind / widen(syllables, 3 * SECOND), _NEGLIGIBLE, _DISTURBING), SECOND), 16)
    return torch.from_numpy(present).float()[:, None], torch.from_numpy(needed).float()[:, None]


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
        mask = separator(energy.sqrt()[None].to(engine.device))[0].cpu()
        present, needed = _judged(mask, energy)
        if needed.any() and (alone := solo(energy, song)).any():
            mask = mask.lerp(torch.ones(1), torch.from_numpy(alone).float()[:, None])
            present, needed = _judged(mask, energy)
        mask = mask * present
        if masks is not None:
            masks[piece.first : piece.last] = mask[piece.own]
        if needed.any():
            background = torch.zeros(frames * HOP) if background is None else background
            piece.add(background, scale * istft(spectrum * ((1 - mask) * needed)), HOP)
        advance((piece.last - piece.first) / frames)
    if background is None:
        return Separation(wave, masks)
    voice = background.numpy()[: len(wave)]
    np.subtract(heard, voice, out=voice)
    voice[np.abs(voice) < 1e-5 * max(wave.max(), -wave.min())] = 0  # rounding would be levelled up, and given a voice
    return Separation(voice, masks)
