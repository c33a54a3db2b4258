"""The denoiser: our score network, which runs at every step of the paper's samplers.

It is told the signal-to-noise ratio rather than a level, so one network serves both schedules.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..audio.mel import N_MELS
from .acoustic import Prediction
from .config import Architecture
from .layers import Stack, zero_linear
from .pitch import harmonic_comb
from .voices import CODE_WIDTH

SIGMA_MIN, SIGMA_MAX = 0.005, 40  # noise over signal; above the top, x is treated as pure noise
_SPREAD_WITH_CONTENT, _SPREAD_WITHOUT = 0.35, 0.9  # standard deviation of a normalised mel about `Context.centre`
_FADING_FROM = 5  # the σ from which the network fades out
_FOURIER = 16


class Context(NamedTuple):
    """What the denoiser is told at every step, besides the voice."""

    centre: Tensor  # (batch, frames, N_MELS): where the clean mel is expected
    spread: Tensor  # (batch, 1, 1): how far from there
    hidden: Tensor  # (batch, frames, width)


class Denoiser(nn.Module):
    """With BNF, it works around the acoustic model's prediction; without, around the voice's mean."""

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.width, styles = shape.width, shape.denoiser_blocks * 2 * shape.width
        self.style = zero_linear(CODE_WIDTH, styles)
        self.link = nn.Linear(shape.width + N_MELS, shape.width)
        self.level = nn.Sequential(nn.Linear(2 * _FOURIER, 64), nn.SiLU(), zero_linear(64, styles))
        self.inlet = nn.Linear(2 * N_MELS, shape.width)
        self.stack = Stack(shape.width, shape.denoiser_blocks, kernel=7)
        self.outlet = zero_linear(shape.width, 2 * N_MELS)

    def with_content(self, predicted: Prediction) -> Context:
        hidden, mel, pitch = predicted
        comb = torch.zeros_like(mel) if pitch is None else harmonic_comb(pitch.f0)
        spread = torch.full_like(mel[:, :1, :1], _SPREAD_WITH_CONTENT)
        return Context(mel, spread, self.link(torch.cat([hidden, comb], dim=-1)).float())

    def without_content(self, mean: Tensor, frames: int) -> Context:
        """`mean` is the voice's normalised mel, (batch, 1, N_MELS)."""
        hidden = mean.new_zeros(len(mean), frames, self.width)
        return Context(mean.expand(-1, frames, -1), torch.full_like(mean[..., :1], _SPREAD_WITHOUT), hidden)

    def styles(self, code: Tensor, level: Tensor) -> Tensor:
        return self.style(code) + level

    def say(self, sigma: Tensor) -> Tensor | float:
        """In pure noise the best guess is the centre, so the network's output fades to nothing there."""
        return ((SIGMA_MAX / sigma).log() / math.log(SIGMA_MAX / _FADING_FROM)).clamp(0, 1)

    def forward(self, x: Tensor, signal: Tensor, noise: Tensor, context: Context, code: Tensor) -> Tensor:
        """ε_θ for x = signal · x₀ + noise · ε, (batch, frames, N_MELS). Both factors are (batch, 1, 1).

        The blocks take x and give v, both about the centre and of unit variance (Karras et al., 2022).
        """
        sigma, deviation = noise / signal, torch.hypot(signal * context.spread, noise)
        offset = (x - signal * context.centre) / deviation
        angles = sigma[:, 0].clamp_max(SIGMA_MAX).log() * torch.linspace(0.15, 3.0, _FOURIER, device=sigma.device)
        styles = self.styles(code, self.level(torch.cat([angles.sin(), angles.cos()], dim=-1)))
        trust = context.spread / torch.hypot(context.spread, sigma)  # pure noise says nothing, so it is not shown
        given = self.inlet(torch.cat([offset * (2 * trust).clamp_max(1), context.centre], dim=-1)) + context.hidden
        direct, gain = self.outlet(self.stack(given, styles)).float().chunk(2, dim=-1)
        velocity = (direct + gain * offset * trust) * self.say(sigma)
        return (noise * offset + signal * context.spread * velocity) / deviation
