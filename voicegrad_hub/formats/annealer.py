"""The annealer, which DSM without BNF uses in formats 2 and 3.

Its levels hold speech whose formants are widened in proportion to σ, which keeps them ahead of Algorithm 3's noise.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import N_MELS, cosines
from ..networks.layers import Stack, zero_linear
from ..networks.voices import CODE_WIDTH
from ..sampling.samplers import Score
from ..sampling.schedules import GeometricSchedule, Schedule

_WIDENING, _PLAIN_BELOW = 50, 0.015  # for each unit of σ above this one
_UNNOTICED = 0.1  # a widening that may be left in a result
_HIGHEST_SIGMA = GeometricSchedule.sigma_max  # that it has learned
_MIDDLE_F0 = 150  # Hz
_FORMANTS = slice(1, 20)  # cepstral orders
_FOURIER, _STYLE, _GAUGE = 4, 32, 64


@cache
def _tables() -> tuple[np.ndarray, ...]:
    orders, basis = np.arange(N_MELS), cosines(range(N_MELS))
    # Loudness and tilt are large already. Harmonics are left looser, so that the sampler can sharpen them.
    shares = np.interp(orders, [0, 3, 18, 26, 50, 79], [0.4, 1, 1, 0.25, 0.25, 0.05])
    tables = basis / np.linalg.norm(basis, axis=1, keepdims=True), shares, 6.5 / (orders + 1) + 0.1
    return tuple(table.astype(np.float32) for table in tables)


def _constants(like: Tensor) -> list[Tensor]:
    """An orthonormal basis of cepstra; each order's share of the widening; and its usual size in a normalised mel."""
    return [torch.as_tensor(table, device=like.device) for table in _tables()]


def to_cepstra(mel: Tensor) -> Tensor:
    """A rotation, so white noise stays as it is."""
    return mel @ _constants(mel)[0].T


def widening(sigma: Tensor) -> Tensor:
    """By how many times their own size the formants are widened at a level."""
    return _WIDENING * (sigma - _PLAIN_BELOW).clamp_min(0)


def scales(widened: Tensor) -> Tensor:
    """What a widening, (batch, 1, 1), multiplies each cepstral order by."""
    return 1 + widened * _constants(widened)[1]


def suits(schedule: GeometricSchedule, run: Mapping[str, Any]) -> bool:
    """Whether a run starts within the annealer's levels, and goes on long enough to narrow the mel again."""
    start_level, steps, step_size = run["start_level"], run["steps"], run["step_size"]
    kept, widened = (1 - step_size / schedule.sigma_min**2) ** steps, 0.0
    sigmas = torch.tensor([schedule.noise(level) for level in range(start_level, schedule.levels + 1)])
    for wanted in widening(sigmas).tolist():
        widened = kept * widened + (1 - kept) * wanted
    return schedule.noise(start_level) <= _HIGHEST_SIGMA and widened < _UNNOTICED


def _gaussian_noise(cepstra: Tensor, sigma: Tensor, sizes: Tensor) -> Tensor:
    """The ε of Gaussian speech whose orders have these sizes, and change about as fast as real ones."""
    frames = cepstra.shape[1]
    pace = torch.linspace(0, math.pi, frames + 1, device=cepstra.device)[:, None]  # radians a frame
    power = sizes**2 * (3 / (1 + (pace / 0.75) ** 2) ** 3 + 5e-4)
    spectrum = torch.fft.rfft(torch.cat([cepstra, cepstra.flip(1)], dim=1), dim=1)
    return torch.fft.irfft(spectrum * (sigma / (power + sigma**2)), dim=1)[:, :frames]


class Annealer(nn.Module):
    """It is told nothing but the mel, σ and the voice, so it measures how wide the mel is by now.

    The blocks only take out what is left of the source's voice, and the noise. All the rest of a step is one scale for
    the whole recording, because any error of the blocks' adds up over the 576 steps.
    """

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        early = max(blocks * 2 // 5, 1)
        self.gauge = nn.Sequential(
            nn.Linear(N_MELS + 1, _GAUGE), nn.GELU(), nn.Linear(_GAUGE, _GAUGE), nn.GELU(), zero_linear(_GAUGE, 1)
        )
        self.inlet = nn.Linear(2 * N_MELS, width)
        self.early, self.late = Stack(width, early, kernel=9), Stack(width, max(blocks - early, 1), kernel=9)
        self.condition, self.source = nn.Linear(CODE_WIDTH + 6 * _FOURIER, _STYLE), nn.Linear(width, _STYLE)
        self.early_style = zero_linear(_STYLE, len(self.early.blocks) * 2 * width)
        self.late_style = zero_linear(_STYLE, len(self.late.blocks) * 2 * width)
        self.outlet = zero_linear(width, 2 * N_MELS)

    def width_of(self, cepstra: Tensor) -> Tensor:
        """log(1 + widening), (batch, 1, 1). The learned part is bounded, so no input is widened without end."""
        relative = cepstra / _constants(cepstra)[2]
        size = (relative[..., _FORMANTS].square().mean(-1, keepdim=True) + 0.05).sqrt()
        correction = 2 * self.gauge(torch.cat([relative / size, size.log()], dim=-1)).tanh()
        return (size.log() + correction).mean(1, keepdim=True)

    def forward(self, cepstra: Tensor, sigma: Tensor, width: Tensor, code: Tensor, median_f0: Tensor) -> Tensor:
        """The noise and the source's voice in `cepstra`, over σ.

        `sigma` and `width` are (batch, 1, 1). `median_f0`, (batch, 1), is the voice's in Hz: a code may not say it.
        """
        sizes = _constants(cepstra)[2] * scales(width.expm1())
        relative, guess = cepstra / torch.hypot(sizes, sigma), _gaussian_noise(cepstra, sigma, sizes)
        pace = torch.linspace(0.3, 3.0, _FOURIER, device=sigma.device)
        angles = torch.cat([sigma[:, 0].log() * pace, width[:, 0] * pace], dim=-1)
        height = (median_f0 / _MIDDLE_F0).log2() * pace
        condition = self.condition(
            torch.cat([3 * code, angles.sin(), angles.cos(), height.sin(), height.cos()], dim=-1)
        )
        x = self.inlet(torch.cat([relative, guess.asinh()], dim=-1))
        early = self.early(x, self.early_style(condition.tanh())).float()
        speaker = (early * (2 * relative[..., :1]).softmax(1)).sum(1)  # the loud frames say who speaks, and how high
        late = self.late(x + early, self.late_style((condition + self.source(speaker)).tanh()))
        direct, gain = self.outlet(late).float().chunk(2, dim=-1)
        return guess + direct + gain * relative

    def score(self, schedule: Schedule, code: Tensor, median_f0: Tensor) -> Score:
        """ε_θ for one voice: the way from the clean mel, at the level's width, to `x`."""

        def epsilon(x: Tensor, level: int) -> Tensor:
            cepstra, sigma = to_cepstra(x), x.new_full((len(x), 1, 1), schedule.noise(level))
            width = F.relu(self.width_of(cepstra))
            clean = (cepstra - sigma * self(cepstra, sigma, width, code, median_f0)) / scales(width.expm1())
            return (cepstra - scales(widening(sigma)) * clean) / sigma @ _constants(x)[0]

        return epsilon
