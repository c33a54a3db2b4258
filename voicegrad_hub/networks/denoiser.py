"""The denoiser, which runs at every step of a sampler.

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
from .speakers import Conditioning

SIGMA_MIN, SIGMA_MAX = 0.005, 40  # noise over signal; above the top, x is treated as pure noise
_SPREAD_WITH_CONTENT, _SPREAD_WITHOUT = 0.35, 0.9  # standard deviation of a normalised mel about `Context.centre`
_FADING_FROM = 5  # the σ from which a denoiser with no say in pure noise fades out
_FOURIER = 16


class Context(NamedTuple):
    """What the denoiser is told at every step, besides the voice."""

    centre: Tensor  # (batch, frames, N_MELS): where the clean mel is expected
    spread: Tensor  # (batch, 1, 1): how far from there
    hidden: Tensor  # (batch, frames, width)


class Scaling(NamedTuple):
    """Keeps the denoiser's input and output near unit variance at every noise level (Karras et al., 2022).

    For x = signal · x₀ + noise · ε the denoiser's output is v, measured from the context's centre.
    """

    signal: Tensor
    noise: Tensor
    context: Context

    @property
    def deviation(self) -> Tensor:
        return torch.hypot(self.signal * self.context.spread, self.noise)

    def offset(self, x: Tensor) -> Tensor:
        return (x - self.signal * self.context.centre) / self.deviation

    def velocity(self, clean: Tensor, epsilon: Tensor) -> Tensor:
        centre, spread = self.context.centre, self.context.spread
        return (self.signal * spread * epsilon - self.noise * (clean - centre) / spread) / self.deviation

    def epsilon(self, offset: Tensor, velocity: Tensor) -> Tensor:
        return (self.noise * offset + self.signal * self.context.spread * velocity) / self.deviation


class Denoiser(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.width, self.fades = shape.width, shape.mean_from_encoder
        self.link = nn.Linear(shape.width + N_MELS, shape.width)
        styles = shape.denoiser_blocks * 2 * shape.width
        self.level = nn.Sequential(nn.Linear(2 * _FOURIER, 64), nn.SiLU(), zero_linear(64, styles))
        self.inlet = nn.Linear(2 * N_MELS, shape.width)
        self.stack = Stack(shape.width, shape.denoiser_blocks, kernel=7)
        self.outlet = zero_linear(shape.width, 2 * N_MELS)

    def with_content(self, predicted: Prediction, pitch: Tensor) -> Context:
        """`pitch` is the `pitch_input` that the acoustic model was given."""
        hidden = self.link(torch.cat([predicted.hidden, pitch[..., :N_MELS].to(predicted.hidden.dtype)], dim=-1))
        return Context(predicted.mel, torch.full_like(predicted.mel[:, :1, :1], _SPREAD_WITH_CONTENT), hidden)

    def without_content(self, voice: Conditioning, frames: int) -> Context:
        centre = voice.mean[:, None].float().expand(-1, frames, -1)
        hidden = centre.new_zeros(len(centre), frames, self.width)
        return Context(centre, torch.full_like(centre[:, :1, :1], _SPREAD_WITHOUT), hidden)

    def forward(self, offset: Tensor, sigma: Tensor, context: Context, voice: Conditioning) -> Tensor:
        """v for `Scaling.offset`, (batch, frames, N_MELS), at the noise-to-signal ratios `sigma`, (batch, 1, 1)."""
        angles = sigma[:, 0].clamp_max(SIGMA_MAX).log() * torch.linspace(0.15, 3.0, _FOURIER, device=sigma.device)
        style = voice.denoiser_style + self.level(torch.cat([angles.sin(), angles.cos()], dim=-1))
        trust = context.spread / torch.hypot(context.spread, sigma)  # pure noise says nothing, so it is not shown
        x = self.inlet(torch.cat([offset * (2 * trust).clamp_max(1), context.centre], dim=-1)) + context.hidden
        adapter = voice.adapter and voice.adapter._replace(matrices=voice.adapter.matrices[-len(self.stack.blocks) :])
        direct, gain = self.outlet(self.stack(x, style, adapter)).float().chunk(2, dim=-1)
        velocity = direct + gain * offset * trust
        if self.fades:
            return velocity * ((SIGMA_MAX / sigma).log() / math.log(SIGMA_MAX / _FADING_FROM)).clamp(0, 1)
        return velocity
