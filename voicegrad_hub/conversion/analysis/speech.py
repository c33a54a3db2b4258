"""Which frames are speech or song. Every level is judged beside the recording's own, so its gain changes nothing."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...networks.pitch import LOW_BINS
from .curves import SECOND, smooth, widen
from .loudness import silence

_HIGHEST_SPOKEN = 400  # Hz; above this is song, a shriek or an animal
_EDGE = 4  # frames


class Cues(NamedTuple):
    """Each has one value a frame."""

    power: np.ndarray
    buzz: np.ndarray  # the power of the mains buzz that was taken out
    f0: np.ndarray
    voicing: np.ndarray
    prominence: np.ndarray
    steady_share: np.ndarray


def prominence(mel: Tensor) -> Tensor:
    """By how many dB each frame of a log10 (frames, 80) stands out from the steady noise, in its best octave or so."""
    bands = F.avg_pool2d((mel * np.log(10)).exp()[None], (5, 10), (1, 10), (2, 0), count_include_pad=False)[0].log10()
    bands = bands.maximum(bands.amax(-1, keepdim=True) - 3)  # further down, a clean tone's leakage flickers
    sounding = bands[mel.amax(-1) > mel.max() - 6.5]  # digital silence is no noise floor
    return 20 * (bands - sounding.kthvalue(len(sounding) // 8 + 1, dim=0).values).amax(-1)


def steady_share(magnitude: Tensor) -> Tensor:
    """How much of each frame's power is there all the time, bin by bin, as a drone's is and one note's is not."""
    low = magnitude[:, :LOW_BINS].square()
    floor = low[::4].kthvalue(len(low) // 96 + 1, dim=0).values
    return torch.minimum(low, floor).sum(-1) / low.sum(-1).clamp_min(1e-20)


def spoken(f0: np.ndarray, voiced: np.ndarray) -> np.ndarray:
    """The indices of the voiced frames that are not sung."""
    if not len(frames := np.flatnonzero(voiced)):
        return frames
    centre, reach = smooth(12 * np.log2(f0), 10), 9  # semitones, without vibrato
    held = widen((widen(centre, reach) + widen(-centre, reach) < 0.5) & ~widen(~voiced, reach), reach + 4)
    unbroken = widen(smooth(voiced, SECOND) > 0.98, SECOND)
    notes, everything = (smooth(np.pad(mask[frames], 1), 4 * SECOND)[1:-1] for mask in (held, voiced))
    sung = (notes > 0.3 * everything) | unbroken[frames]
    return frames[~sung & (f0[frames] < _HIGHEST_SPOKEN)]


def _inner(curve: np.ndarray) -> np.ndarray:
    """Without the click that reflection puts at each end of a steady tone."""
    return np.pad(curve[_EDGE:-_EDGE], _EDGE, "edge") if len(curve) > SECOND else curve


def find_speech(cues: Cues) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which frames are speech, which of those are voiced, and the tracker's voicing without that of any drone."""
    power, standing_out = cues.power, np.minimum(cues.prominence, _inner(cues.prominence))
    usual = power[power >= 0.1 * power.mean()].mean()
    # Buzz never cancels exactly, and what is left of it still has a pitch.
    residue = smooth(power, 3) < 0.03 * widen(cues.buzz, 8)
    sounding = (power > silence(power)) & ~residue
    pitched = (cues.voicing > 0.5) & sounding
    loud = smooth(power > 0.08 * usual, 3) > 0.5
    changing = (standing_out > 6) & (smooth((standing_out > 6) & sounding, SECOND // 2) > 0.35)
    # What doesn't change must hold a pitch to be a voice, since noise has one now and then.
    held = widen(smooth(pitched, SECOND // 5) > 0.85, SECOND // 4)
    # A tone that is always there is a drone if it is faint or somebody talks over it. Otherwise it is a note.
    steady = _inner(cues.steady_share)
    drone = (steady > 0.6) | ((smooth(steady, 6) > 0.2) & held & ~changing)
    if drone.any() and len(spoken(cues.f0, pitched & changing)) < SECOND // 2:
        drone &= power < 5e-4 * usual
    lively = (standing_out > 9) & sounding
    voiced = pitched & ~drone & (changing | held | (loud & widen(lively, SECOND // 2)))
    # A click or a knock stands out too, but briefly and without a pitch. A whisper lasts.
    speech = voiced | (lively & (widen(smooth(voiced, 3) > 0.6, SECOND // 2) | (smooth(lively, SECOND // 2) > 0.4)))
    return speech, voiced, np.where(residue | drone, np.float32(0), cues.voicing)
