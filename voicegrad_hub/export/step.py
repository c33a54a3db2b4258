"""A stream's step as a function of three flat tensors. The work itself is `Converter`'s."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import SAMPLE_RATE
from ..audio.resampling import Resampler
from ..conversion.analysis.loudness import CEILING
from ..conversion.live.converter import STEP, Converter, lag
from ..networks.acoustic.speakers import Conditioning
from ..networks.layers.causal import Memory, with_past
from ..networks.waveform.top_band import FULL_RATE

_RATIO = FULL_RATE // SAMPLE_RATE
FULL_STEP = STEP * _RATIO  # samples


def _varying(voice: Conditioning) -> dict[str, Tensor]:
    parts = {"pitch_range": voice.pitch_range, "style": voice.style, "mean": voice.mean, "readout": voice.readout}
    parts["gates"] = voice.adapter.gates if voice.adapter else None
    parts["kernel"] = voice.kernel
    return {name: part for name, part in parts.items() if part is not None}


def flat_voice(voice: Conditioning) -> Tensor:
    """The graph's `voice`. Its first number is a pitch shift in semitones, and its second the median pitch in Hz."""
    return torch.cat([torch.zeros(1), *(part.flatten().float() for part in _varying(voice).values())])


def _parts(flat: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    return [part.view(shape) for part, shape in zip(flat.split([x.numel() for x in shapes]), shapes, strict=True)]


class FlatStep(nn.Module):
    """(audio, state, voice) to (converted, next_state). `example` is any voice of the checkpoint."""

    def __init__(self, converter: Converter, example: Conditioning) -> None:
        super().__init__()
        self.converter, self._example = converter, example
        self._shapes = {name: part.shape for name, part in _varying(example).items()}
        self._inlet, self._outlet = Resampler(FULL_RATE, SAMPLE_RATE), Resampler(SAMPLE_RATE, FULL_RATE)
        wide = converter.top_band is not None
        self.lag = lag(wide) + self._inlet.delay + self._outlet.delay * (not wide)  # seconds
        memory: Memory = {}
        self._step(torch.zeros(FULL_STEP), flat_voice(example), memory)
        self._keys, self._sizes = list(memory), [x.shape for x in memory.values()]
        self.state_size = sum(size.numel() for size in self._sizes)

    @staticmethod
    def _resampled(wave: Tensor, resampler: Resampler, stride: int, memory: Memory) -> Tensor:
        kernels = torch.from_numpy(resampler.kernels)[:, None]
        seen = with_past(memory, resampler, wave[None], kernels.shape[-1] - 1)
        return F.conv1d(seen[None], kernels, stride=stride)[0].T.flatten()

    def _step(self, audio: Tensor, voice: Tensor, memory: Memory) -> Tensor:
        parts = dict(zip(self._shapes, _parts(voice[1:], list(self._shapes.values())), strict=True))
        adapter = self._example.adapter and self._example.adapter._replace(gates=parts.pop("gates"))
        told = self._example._replace(**parts, adapter=adapter)
        # One NaN would stay in the state for good, and a graph cannot refuse it as `Stream.push` does.
        audio = torch.where(audio.abs() < 1e6, audio, 0.0)
        wave = self.converter(self._resampled(audio, self._inlet, _RATIO, memory), told, voice[0], memory, None)
        if self.converter.top_band:
            return self.converter.widen(wave, memory, None)
        return self._resampled(wave, self._outlet, 1, memory)

    def forward(self, audio: Tensor, state: Tensor, voice: Tensor) -> tuple[Tensor, Tensor]:
        memory: Memory = dict(zip(self._keys, _parts(state, self._sizes), strict=True))
        converted = self._step(audio, voice, memory).clamp(-CEILING, CEILING)
        return converted, torch.cat([memory[key].flatten() for key in self._keys])
