"""The kernel readout: what a voice does with each kind of sound, beyond what the acoustic model expects of it.

A hidden frame is compared with a fixed set of centres. For each centre a voice stores a correction to the spectrum, and
one to the pitch within a syllable (its microprosody). So a frame takes after the voice's own frames that are like it,
as in attention to a reference, but every voice has the same size and voices blend linearly.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import N_MELS, cosines, smoothed
from .layers import Memory, with_past

CEPSTRA = range(1, 40)  # the orders that are corrected; higher ones are mostly the reference's own harmonics
_SHARPNESS = 4.0  # of the kernel, in nepers for a cosine of 1
_PHONE, _OUTLINE, _SYLLABLE = 3, 7, 15  # frames
_BASIS_GAIN = 8.0  # evens the kernel's part of the pitch's inputs with the hidden frames'
_SHAPES = cosines(CEPSTRA) * np.float32(np.sqrt(2 / N_MELS))
# The lowest orders place the formants that tell one vowel from another. Corrected in full, they put the voice's accent
# on other languages' sounds, which costs words and gains little likeness.
_APPLIED = np.where(np.array(CEPSTRA) <= 12, 0.4, 1).astype(np.float32)[:, None] * _SHAPES
MOST_DETAIL = 0.12  # in log F0: two semitones


class KernelWeights(NamedTuple):
    """One voice's. All zeros change nothing."""

    origin: Tensor  # (width,): the mean of its hidden frames
    spectrum: Tensor  # (centres, len(CEPSTRA))
    pitch: Tensor  # (width + centres,)
    own_detail: Tensor  # (1,): how far its own microprosody replaces the source's

    def flat(self) -> Tensor:
        return torch.cat([part.flatten() for part in self])


def row_sizes(width: int, centres: int) -> list[int]:
    return [width, centres * len(CEPSTRA), width + centres, 1]


def outline(f0: Tensor, share: Tensor | float = 1.0) -> Tensor:
    """A melody, (frames,), without this share of its microprosody. Tones and stress are slower, and stay."""
    return f0 * (share * (smoothed(f0.log(), _OUTLINE) - f0.log())).exp()


def within_syllables(x: Tensor) -> Tensor:
    """The quick movements of (frames, ...)."""
    return x - smoothed(x, _SYLLABLE)


def directions(hidden: Tensor, origin: Tensor) -> Tensor:
    """What is compared with the centres, for (frames, width)."""
    return F.normalize(smoothed(hidden.float(), _PHONE) - origin)


def cepstral_shapes(like: Tensor) -> Tensor:
    """Orthonormal, (len(CEPSTRA), N_MELS)."""
    return torch.as_tensor(_SHAPES, device=like.device)


def _spectrum(likeness: Tensor, voice: KernelWeights) -> Tensor:
    return likeness @ voice.spectrum @ torch.as_tensor(_APPLIED, device=likeness.device)


def pitch_features(hidden: Tensor, likeness: Tensor) -> Tensor:
    return torch.cat([hidden.float(), _BASIS_GAIN * likeness], dim=-1)


class KernelReadout(nn.Module):
    centres: Tensor  # (centres, width), of length 1
    usual_pitch: Tensor  # the trained voices' mean `KernelWeights.pitch`, which a short reference only has to adjust

    def __init__(self, width: int, centres: int) -> None:
        super().__init__()
        self.register_buffer("centres", torch.zeros(centres, width))
        self.register_buffer("usual_pitch", torch.zeros(width + centres))
        self.sizes = row_sizes(width, centres)

    def weights(self, row: Tensor) -> KernelWeights:
        origin, spectrum, pitch, own_detail = row.split(self.sizes)
        return KernelWeights(origin, spectrum.view(-1, len(CEPSTRA)), pitch, own_detail)

    def likeness(self, directions: Tensor) -> Tensor:
        """Of each of some `directions` to each centre, from 0 to 1."""
        return (_SHARPNESS * (directions @ self.centres.T - 1)).exp()

    def forward(self, hidden: Tensor, voice: KernelWeights) -> tuple[Tensor, Tensor]:
        """What to add to the log10 mel and to log F0, for the acoustic model's (frames, width)."""
        likeness = self.likeness(directions(hidden, voice.origin))
        detail = within_syllables(pitch_features(hidden, likeness) @ voice.pitch).clamp(-MOST_DETAIL, MOST_DETAIL)
        return _spectrum(likeness, voice), detail

    def step(self, hidden: Tensor, voice: KernelWeights, memory: Memory) -> Tensor:
        """The mel's part alone, for a stream's (1, frames, width). Microprosody would need frames that are to come."""
        seen = with_past(memory, self, hidden.float(), 1)[0]
        likeness = self.likeness(F.normalize((seen[1:] + seen[:-1]) / 2 - voice.origin))
        return _spectrum(likeness, voice)[None]
