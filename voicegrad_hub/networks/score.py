"""The shipped score network.

An encoder reads what does not change while sampling (voice, content, pitch) once, and a denoiser runs at every
step. The denoiser is told the signal-to-noise ratio rather than a level, so one network serves both schedules.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..audio.mel import N_MELS
from ..sampling.samplers import Score
from ..sampling.schedules import Schedule
from .config import Config
from .convnext import Adapter, Stack, zero_linear
from .pitch import PITCH_FEATURES, Pitch, describe, from_scale

VOICE_WIDTH = 96
SIGMA_MIN, SIGMA_MAX = 0.005, 40  # noise over signal; above the top, x is treated as pure noise
_SPREAD_WITH_CONTENT, _SPREAD_WITHOUT = 0.35, 0.9  # standard deviation of a normalised mel about `Context.centre`
_FOURIER = 16
_ADAPTER_RANK = 16


class Context(NamedTuple):
    """What the denoiser is told at every step."""

    centre: Tensor  # (batch, frames, N_MELS): where the clean mel is expected
    spread: Tensor  # (batch, 1, 1): how far from there
    hidden: Tensor  # (batch, frames, width)
    style: Tensor  # (batch, ...): the voice's scales and shifts
    gates: Tensor  # (batch, added voices): each one's share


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


def pitch_input(pitch: Pitch) -> Tensor:
    """(batch, frames, PITCH_FEATURES + 2). All zeros says that pitch is not given."""
    voicing = pitch.voicing[..., None]
    return torch.cat([describe(pitch.f0), 2 * voicing - 1, torch.ones_like(voicing)], dim=-1)


class ScoreNetwork(nn.Module):
    def __init__(self, config: Config) -> None:
        super().__init__()
        shape, voices, background = config.architecture, len(config.voices), config.background_speakers
        width, encoder_blocks, denoiser_blocks = shape.width, shape.encoder_blocks, shape.denoiser_blocks
        self.voices = nn.Parameter(0.3 * torch.randn(voices, VOICE_WIDTH))
        self.background = nn.Parameter(0.1 * torch.randn(background, VOICE_WIDTH))  # trained on, never offered
        self.sessions = nn.Parameter(torch.zeros(config.sessions, VOICE_WIDTH))  # each is added to its voice
        self.width = width
        self.style_sizes = [encoder_blocks * 2 * width, denoiser_blocks * 2 * width, N_MELS]
        self.style = zero_linear(VOICE_WIDTH, sum(self.style_sizes))

        self.content_inlet = nn.Linear(shape.content_width, width)
        self.pitch_inlet = nn.Linear(PITCH_FEATURES + 2, width, bias=False)
        self.encoder = Stack(width, encoder_blocks, kernel=7)
        self.encoder_outlet = zero_linear(width, 2 * N_MELS + 2)
        self.link = nn.Linear(width + N_MELS, width)

        self.level = nn.Sequential(nn.Linear(2 * _FOURIER, 64), nn.SiLU(), zero_linear(64, self.style_sizes[1]))
        self.inlet = nn.Linear(2 * N_MELS, width)
        self.denoiser = Stack(width, denoiser_blocks, kernel=7)
        self.outlet = zero_linear(width, 2 * N_MELS)

        self.added, self.adapters = config.added_voices, None
        if self.added:
            self.adapters = nn.Parameter(
                torch.zeros(self.added, encoder_blocks + denoiser_blocks, 2, _ADAPTER_RANK, width)
            )
            nn.init.normal_(self.adapters[:, :, 0], std=width**-0.5)

    def embed(self, weights: Tensor) -> Tensor:
        """`weights` blend the voices, then in training background speakers and sessions. Zeros are the average."""
        return weights @ torch.cat([self.voices, self.background, self.sessions])[: weights.shape[1]]

    def styles(self, weights: Tensor) -> Tensor:
        count = len(self.voices)
        style = self.style(self.embed(weights))
        return torch.cat([style, weights[:, count - self.added : count].to(style.dtype)], dim=-1)

    def _adapter(self, gates: Tensor, blocks: slice) -> Adapter | None:
        if self.adapters is None:
            return None
        matrices = self.adapters[:, blocks].movedim(0, 2).flatten(2, 3)
        return Adapter(matrices, gates.repeat_interleave(_ADAPTER_RANK, dim=-1)[:, None])

    def encode(self, styles: Tensor, content: Tensor, pitch: Tensor) -> tuple[Context, Pitch]:
        """The context for some content, and the pitch that the voice would give it. `pitch` is a `pitch_input`."""
        own, denoiser, mean, gates = styles.split([*self.style_sizes, self.added], dim=-1)
        adapter = self._adapter(gates, slice(len(self.encoder.blocks)))
        hidden = self.encoder(self.content_inlet(content) + self.pitch_inlet(pitch), own, adapter)
        envelope, gain, melody = self.encoder_outlet(hidden).float().split([N_MELS, N_MELS, 2], dim=-1)
        centre = mean[:, None] + envelope + gain * pitch[..., :N_MELS]
        hidden = self.link(torch.cat([hidden, pitch[..., :N_MELS].to(hidden.dtype)], dim=-1))
        context = Context(centre, torch.full_like(centre[:, :1, :1], _SPREAD_WITH_CONTENT), hidden, denoiser, gates)
        return context, Pitch(from_scale(melody[..., 0] / 8 + 0.45), melody[..., 1].sigmoid())

    def without_content(self, styles: Tensor, frames: int) -> Context:
        _, denoiser, mean, gates = styles.split([*self.style_sizes, self.added], dim=-1)
        centre = mean[:, None].float().expand(-1, frames, -1)
        hidden = centre.new_zeros(len(centre), frames, self.width)
        return Context(centre, torch.full_like(centre[:, :1, :1], _SPREAD_WITHOUT), hidden, denoiser, gates)

    def forward(self, offset: Tensor, sigma: Tensor, context: Context) -> Tensor:
        """v for `Scaling.offset`, (batch, frames, N_MELS), at the noise-to-signal ratios `sigma`, (batch, 1, 1)."""
        angles = sigma[:, 0].clamp_max(SIGMA_MAX).log() * torch.linspace(0.15, 3.0, _FOURIER, device=sigma.device)
        style = context.style + self.level(torch.cat([angles.sin(), angles.cos()], dim=-1))
        trust = context.spread / torch.hypot(context.spread, sigma)  # pure noise says nothing, so it is not shown
        x = self.inlet(torch.cat([offset * (2 * trust).clamp_max(1), context.centre], dim=-1)) + context.hidden
        adapter = self._adapter(context.gates, slice(len(self.encoder.blocks), None))
        direct, gain = self.outlet(self.denoiser(x, style, adapter)).float().chunk(2, dim=-1)
        return direct + gain * offset * trust

    def score(
        self, schedule: Schedule, weights: Tensor, frames: int, content: Tensor | None, pitch: Pitch | None
    ) -> Score:
        """ε_θ for one recording. Every tensor has a batch axis."""
        styles = self.styles(weights)
        if content is None:
            context = self.without_content(styles, frames)
        else:
            context, _ = self.encode(styles, content, self._pitch_or_none(content, pitch))

        def epsilon(x: Tensor, level: int) -> Tensor:
            signal, noise = (x.new_full((1, 1, 1), size) for size in (schedule.signal(level), schedule.noise(level)))
            scaling = Scaling(signal, noise, context)
            offset = scaling.offset(x)
            return scaling.epsilon(offset, self(offset, noise / signal, context))

        return epsilon

    def intonation(self, weights: Tensor, content: Tensor) -> Pitch:
        """The pitch with which a voice would say this content."""
        return self.encode(self.styles(weights), content, self._pitch_or_none(content, None))[1]

    @staticmethod
    def _pitch_or_none(content: Tensor, pitch: Pitch | None) -> Tensor:
        return content.new_zeros(*content.shape[:2], PITCH_FEATURES + 2) if pitch is None else pitch_input(pitch)
