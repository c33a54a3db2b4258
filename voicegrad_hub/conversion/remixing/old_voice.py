"""The old voice in each of the source's channels: how much of it is there, and what is left without it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...audio.mel import F_MAX, F_MIN, HOP, N_FFT, Samples, power
from ..analysis.curves import SECOND, smooth
from .spectra import Spectra

# The background's mask is raised to this power, which leaves less of the old voice. A higher one cuts holes in the
# music that are shaped like the words, and a recogniser can read those.
_STRICTNESS = 1.5
_CONFIDENCE = 4  # the same for the voice's, where it weighs the evidence of its place
_UNRELATED = 0.02  # the coherence, beyond chance, under which a channel holds none of the voice


class Placement(NamedTuple):
    gains: np.ndarray  # (frames, channels): what turns the mono voice into each channel's
    heard: np.ndarray  # (channels,): whether the voice is in it at all


def _mono(spectra: Tensor, weights: Samples) -> Tensor:
    return (spectra * torch.from_numpy(weights)[:, None]).sum(1)


def place(
    source: Spectra, weights: Samples, speech: np.ndarray, turns: Sequence[slice], mask: Tensor | None
) -> Placement:
    """Where the voice is between the channels, from moment to moment. `weights` made the mono that was converted.

    Its direction is each channel's regression on that mono, which other sounds hardly move. Its size comes from the
    channels' power, which a delay between two microphones does not lessen.
    """
    channels = len(weights)
    if channels == 1:
        return Placement(np.ones((len(speech), 1)), np.ones(1, bool))
    band = (source.hz > F_MIN) & (source.hz < F_MAX)
    along, energy, total = np.zeros((len(speech), channels)), np.zeros((len(speech), channels)), np.zeros(len(speech))
    agreement, chance, most = torch.zeros(3, channels, int(band.sum()), dtype=torch.complex128)
    for frames, spectra in source.chunks(np.flatnonzero(speech)):
        mono = _mono(spectra, weights)
        trust = 1 if mask is None else source.voice_share(mask[frames], mono)[:, band] ** (_CONFIDENCE / 2)
        mono, spectra = (mono[:, band] * trust)[:, None], (spectra[..., band].transpose(0, 1) * trust).transpose(0, 1)
        cross = (spectra * mono.conj()).to(torch.complex128)
        along[frames], energy[frames], total[frames] = (
            cross.real.sum(-1),
            power(spectra).sum(-1),
            power(mono).sum((1, 2)),
        )
        size = power(cross)
        agreement, chance, most = agreement + cross.sum(0), chance + size.sum(0), most + size.sqrt().sum(0)
    # A channel that the reader left out may hold only music, or the same voice through a noisier microphone.
    coherence = (power(agreement) - N_FFT / HOP * chance.real).sum(-1) / (power(most).sum(-1) + 1e-300)
    heard = (weights != 0) | (coherence > _UNRELATED).numpy()
    if not total.any():
        return Placement(np.tile(weights / (weights @ weights), (len(speech), 1)), heard)
    evidence = np.column_stack([along * heard, (energy * heard).sum(1), total])
    overall = evidence.mean(0)
    for turn in turns:  # a pause takes its turn's place, and a turn without speech the recording's
        usual = evidence[turn].mean(0) if total[turn].any() else overall
        evidence[turn] = np.column_stack([smooth(curve, SECOND // 3) for curve in evidence[turn].T]) + 0.01 * usual
    direction = evidence[:, :-2] / (np.linalg.norm(evidence[:, :-2], axis=1, keepdims=True) + 1e-300)
    return Placement(direction * np.sqrt(evidence[:, -2:-1] / evidence[:, -1:]), heard)


def take_out(
    background: Samples, source: Spectra, weights: Samples, heard: np.ndarray, mask: Tensor, wanted: np.ndarray
) -> None:
    """Subtract the voice in the `wanted` frames from `background`, which starts as a copy of the source."""
    reach = N_FFT // HOP // 2  # frames beyond each end whose windows still reach in
    for frames, spectra in source.chunks(np.flatnonzero(np.pad(wanted, reach, "edge")) - reach):
        share = source.voice_share(mask[frames.clip(0, len(mask) - 1)], _mono(spectra, weights))
        taken = (1 - (1 - share) ** _STRICTNESS)[:, None] * torch.from_numpy(heard)[:, None]
        source.subtract(background, frames, spectra * taken)
