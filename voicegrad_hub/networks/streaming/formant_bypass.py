"""Lends a stream's mel some of the source's own formant movements.

The streaming encoder is small and cannot wait for the end of a word, so where it is unsure the decoder mumbles. The
source does not. Only what changes within a syllable or two is taken, since the steady part is the speaker and the room.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from ...audio.mel import N_MELS, Samples, band_edges, liftered
from ..layers.causal import Memory, with_past
from ..layers.convnext import zero_linear

_CEPSTRA = range(1, 18)
_STEADY = 24  # frames
_THROAT = 0.3  # formants rise as about this power of the pitch
_FLOOR = -4.2  # log10; what is under it is the room's


@cache
def _centres() -> Samples:
    return band_edges()[1:-1].astype(np.float32)


def formants(mel: Tensor) -> Tensor:
    """A log mel without its level and harmonics."""
    return liftered(mel, _CEPSTRA)


def in_the_voices_throat(source: Tensor, rise: Tensor) -> Tensor:
    """A log10 (batch, frames, N_MELS), with its formants moved. `rise`, (batch,), is the voice's pitch over its own."""
    hz = torch.as_tensor(_centres(), device=source.device)
    wanted = hz / rise[:, None] ** _THROAT
    above = (hz < wanted[..., None]).sum(-1).clamp(1, N_MELS - 1)
    share = ((wanted - hz[above - 1]) / (hz[above] - hz[above - 1])).clamp(0, 1)
    lower, upper = (source.clamp_min(_FLOOR).take_along_dim(band[:, None], -1) for band in (above - 1, above))
    return lower.lerp(upper, share[:, None])


def movement(difference: Tensor, memory: Memory) -> Tensor:
    return difference - with_past(memory, movement, difference, _STEADY - 1).unfold(1, _STEADY, 1).mean(-1)


class FormantBypass(nn.Module):
    """Judges, band by band, how much of the source is the speaker's and not the room's."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(width + 2 * N_MELS, width // 2)
        self.outlet = zero_linear(width // 2, N_MELS)

    def forward(self, mel: Tensor, source: Tensor, hidden: Tensor, memory: Memory) -> Tensor:
        """The decoder's log10 mel and hidden frames, and the source's mel `in_the_voices_throat`."""
        moving = movement(source - mel, memory)
        clues = self.inlet(torch.cat([hidden.float(), source - mel, 2 * moving], dim=-1))
        return mel + formants(moving * (self.outlet(nn.functional.gelu(clues)).float() - 0.7).sigmoid())
