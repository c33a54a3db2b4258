"""A stream's step as a function of a few flat tensors, so that it can be traced. The work itself is `Converter`'s."""

import math

import torch
from torch import Tensor, nn

from ...audio.mel import HOP
from ...networks.layers import Memory
from ...networks.streaming_decoder import LiveVoice
from ...networks.top_band import NOISE
from .converter import Converter


def flat_voice(voice: LiveVoice, pitch_shift: float = 0.0, formant_shift: float = 0.0) -> Tensor:
    """Its first two numbers are the shifts, in semitones."""
    return torch.cat([torch.tensor([pitch_shift, formant_shift]).float(), *(part.flatten().float() for part in voice)])


def _parts(flat: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    return [part.view(shape) for part, shape in zip(flat.split(list(map(math.prod, shapes))), shapes, strict=True)]


class FlatStep(nn.Module):
    """(audio, state, voice, noise) to (converted, next_state). The state is zeros at first, and the noise Gaussian.

    `example` is any voice of the checkpoint. `audio` is `frames` long, at SAMPLE_RATE, and so is `converted`, which is
    at FULL_RATE if it is `wide`.
    """

    ratio = 1  # of the rate of `audio` to SAMPLE_RATE

    def __init__(self, converter: Converter, example: LiveVoice, frames: int, wide: bool) -> None:
        super().__init__()
        self.converter, self._example, self._wide = converter, example, wide
        self._noises = [frames * HOP, 2 * frames * NOISE * wide]
        self.size, self.noise_size = frames * HOP * self.ratio, sum(self._noises)
        memory: Memory = {}
        self._step(torch.zeros(self.size), flat_voice(example), torch.zeros(self.noise_size), memory)
        self._keys, self._sizes = list(memory), [x.shape for x in memory.values()]
        self.state_size = sum(map(math.prod, self._sizes))  # ZeroGPU's patch makes each size a plain tuple

    def example_inputs(self) -> tuple[Tensor, ...]:
        audio, state, noise = (torch.zeros(size) for size in (self.size, self.state_size, self.noise_size))
        return audio, state, flat_voice(self._example), noise

    def _step(self, audio: Tensor, voice: Tensor, noise: Tensor, memory: Memory) -> Tensor:
        told = LiveVoice(*_parts(voice[2:], [part.shape for part in self._example]))
        breath, hiss = noise.split(self._noises)
        wave = self.converter(audio, told, voice[:2], memory, breath)
        return self.converter.widen(wave, memory, hiss) if self._wide else wave

    def forward(
        self, audio: Tensor, state: Tensor, voice: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        memory: Memory = dict(zip(self._keys, _parts(state, self._sizes), strict=True))
        converted = self._step(audio, voice, torch.randn(self.noise_size) if noise is None else noise, memory)
        return converted, torch.cat([memory[key].flatten() for key in self._keys])
