"""The shipped score network.

An encoder reads what does not change while sampling (voice, content, pitch) once, and a denoiser runs at every
step. The denoiser is told the signal-to-noise ratio rather than a level, so one network serves both schedules.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ...audio.mel import N_MELS
from ...sampling.samplers import Score
from ...sampling.schedules import Schedule
from ..acoustic.pitch import PITCH_FEATURES, Pitch, describe, from_scale
from ..config import Config
from ..layers.convnext import Adapter, Stack, zero_linear

VOICE_WIDTH = 96
SIGMA_MIN, SIGMA_MAX = 0.005, 40  # noise over signal; above the top, x is treated as pure noise
_SPREAD_WITH_CONTENT, _SPREAD_WITHOUT = 0.35, 0.9  # standard deviation of a normalised mel about `Context.centre`
_FADING_FROM = 5  # the σ from which a denoiser with no say in pure noise fades out
_FOURIER = 16
_ADAPTER_RANK = 16


class Context(NamedTuple):
    """What the denoiser is told at every step."""

    centre: Tensor  # (batch, frames, N_MELS): where the clean mel is expected
    spread: Tensor  # (batch, 1, 1): how far from there
    hidden: Tensor  # (batch, frames, width)
    style: Tensor  # (batch, ...): the voice's scales and shifts
    gates: Tensor  # (batch, added voices): each one's share


class Refinement(NamedTuple):
    """What a voice from a clip has beyond its code. Rows of these, joined, blend as codes do."""

    style: Tensor  # (batch, ...): added to the encoder's scales and shifts
    readout: Tensor  # (batch, (width + 1) * N_MELS): a linear map from the encoder's output, added to the centre
    melody: Tensor  # (batch, 1): added to the voice's own intonation, on the pitch scale


class Manner(NamedTuple):
    """All that a voice tells the encoder."""

    style: Tensor
    adapter: Adapter | None
    mean: Tensor  # (batch, N_MELS)
    readout: Tensor | None  # (batch, width + 1, N_MELS)

    def mel(self, hidden: Tensor, common: Tensor) -> Tensor:
        """The normalised mel, from the encoder's output and what its outlet makes of that for every voice."""
        mel = self.mean[:, None] + common
        return mel if self.readout is None else mel + hidden.float() @ self.readout[:, :-1] + self.readout[:, -1:]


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
    refinements: Tensor | None  # (voices, ...): a joined `Refinement` each; a trained voice has at most a readout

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

        self.refinement_sizes = [self.style_sizes[0], (width + 1) * N_MELS, 1]
        refinements = torch.zeros(voices, sum(self.refinement_sizes)) if shape.reference_blocks else None
        self.register_buffer("refinements", refinements)
        self.mean_from_encoder, self.content_width = shape.mean_from_encoder, shape.content_width

        self.content_inlet = nn.Linear(shape.content_width, width)
        self.detail_inlet = zero_linear(shape.content_width + N_MELS, width) if shape.detail_layer else None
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

    def styles(self, weights: Tensor, codes: Tensor | float = 0.0) -> Tensor:
        """`codes`, which come from references, are added to the blend's."""
        count = len(self.voices)
        style = self.style(self.embed(weights) + codes)
        return torch.cat([style, weights[:, count - self.added : count].to(style.dtype)], dim=-1)

    def voice(self, weights: Tensor, learned: Tensor | None = None) -> tuple[Tensor, Refinement | None]:
        """The styles and refinement of a blend. `learned` adds voices from outside: a code, then a refinement."""
        if self.refinements is None:
            return self.styles(weights), None
        row = nn.functional.pad(weights[:, : len(self.voices)] @ self.refinements, (VOICE_WIDTH, 0))
        code, *parts = (row if learned is None else row + learned).split([VOICE_WIDTH, *self.refinement_sizes], dim=-1)
        return self.styles(weights, code), Refinement(*parts)

    def _adapter(self, gates: Tensor, blocks: slice) -> Adapter | None:
        if self.adapters is None:
            return None
        matrices = self.adapters[:, blocks].movedim(0, 2).flatten(2, 3)
        return Adapter(matrices, gates.repeat_interleave(_ADAPTER_RANK, dim=-1)[:, None])

    def manner(self, styles: Tensor, refinement: Refinement | None = None) -> Manner:
        own, _, mean, gates = styles.split([*self.style_sizes, self.added], dim=-1)
        adapter = self._adapter(gates, slice(len(self.encoder.blocks)))
        if refinement is None:
            return Manner(own, adapter, mean, None)
        return Manner(own + refinement.style, adapter, mean, refinement.readout.unflatten(-1, (-1, N_MELS)))

    def content_inlets(self, content: Tensor) -> Tensor:
        x = self.content_inlet(content[..., : self.content_width])
        return x if self.detail_inlet is None else x + self.detail_inlet(content[..., self.content_width :])

    def inlets(self, content: Tensor, pitch: Tensor) -> Tensor:
        """The encoder's input, which is the same for every voice. `pitch` is a `pitch_input`."""
        return self.content_inlets(content) + self.pitch_inlet(pitch)

    def expect(
        self, styles: Tensor, inlets: Tensor, pitch: Tensor, refinement: Refinement | None = None
    ) -> tuple[Tensor, Tensor, Pitch]:
        """The encoder's output, the normalised mel that it expects, and the pitch that the voice would give it."""
        manner = self.manner(styles, refinement)
        hidden = self.encoder(inlets, manner.style, manner.adapter)
        envelope, gain, melody = self.encoder_outlet(hidden).float().split([N_MELS, N_MELS, 2], dim=-1)
        position = melody[..., 0] / 8 + 0.45 + (0 if refinement is None else refinement.melody)
        centre = manner.mel(hidden, envelope + gain * pitch[..., :N_MELS])
        return hidden, centre, Pitch(from_scale(position), melody[..., 1].sigmoid())

    def encode(
        self, styles: Tensor, content: Tensor, pitch: Tensor, refinement: Refinement | None = None
    ) -> tuple[Context, Pitch]:
        """The context for some content, and the pitch that the voice would give it."""
        _, denoiser, _, gates = styles.split([*self.style_sizes, self.added], dim=-1)
        hidden, centre, melody = self.expect(styles, self.inlets(content, pitch), pitch, refinement)
        hidden = self.link(torch.cat([hidden, pitch[..., :N_MELS].to(hidden.dtype)], dim=-1))
        context = Context(centre, torch.full_like(centre[:, :1, :1], _SPREAD_WITH_CONTENT), hidden, denoiser, gates)
        return context, melody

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
        velocity = direct + gain * offset * trust
        if self.mean_from_encoder:
            return velocity * ((SIGMA_MAX / sigma).log() / math.log(SIGMA_MAX / _FADING_FROM)).clamp(0, 1)
        return velocity

    def score(
        self,
        schedule: Schedule,
        weights: Tensor,
        frames: int,
        content: Tensor | None,
        pitch: Pitch | None,
        learned: Tensor | None = None,
    ) -> Score:
        """ε_θ for one recording. Every tensor has a batch axis."""
        styles, refinement = self.voice(weights, learned)
        if content is None:
            context = self.without_content(styles, frames)
        else:
            context, _ = self.encode(styles, content, self._pitch_or_none(content, pitch), refinement)

        def epsilon(x: Tensor, level: int) -> Tensor:
            signal, noise = (x.new_full((1, 1, 1), size) for size in (schedule.signal(level), schedule.noise(level)))
            scaling = Scaling(signal, noise, context)
            offset = scaling.offset(x)
            if self.mean_from_encoder and schedule.noise(level) >= SIGMA_MAX * schedule.signal(level):
                return scaling.epsilon(offset, torch.zeros_like(offset))
            return scaling.epsilon(offset, self(offset, noise / signal, context))

        return epsilon

    def intonation(self, weights: Tensor, content: Tensor, learned: Tensor | None = None) -> Pitch:
        """The pitch with which a voice would say this content."""
        (styles, refinement), none = self.voice(weights, learned), self._pitch_or_none(content, None)
        return self.expect(styles, self.inlets(content, none), none, refinement)[2]

    @staticmethod
    def _pitch_or_none(content: Tensor, pitch: Pitch | None) -> Tensor:
        return content.new_zeros(*content.shape[:2], PITCH_FEATURES + 2) if pitch is None else pitch_input(pitch)
