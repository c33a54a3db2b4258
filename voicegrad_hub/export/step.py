"""The step that is exported: from samples at 48 kHz to as many."""

import torch
from torch import Tensor

from ..audio.mel import SAMPLE_RATE
from ..audio.resampling import Resampler
from ..conversion.analysis.loudness import CEILING
from ..conversion.live.converter import Converter, lag, resampled
from ..conversion.live.flat_step import FlatStep
from ..networks.layers import Memory
from ..networks.streaming_decoder import LiveVoice
from ..networks.top_band import FULL_RATE

_FRAMES = 2  # cost little more than one, and a browser has less time to spare than Python
_INLET = Resampler(FULL_RATE, SAMPLE_RATE)


class FullRateStep(FlatStep):
    ratio = FULL_RATE // SAMPLE_RATE
    lag = lag(wide=True) + _INLET.delay  # seconds

    def __init__(self, converter: Converter, example: LiveVoice) -> None:
        super().__init__(converter, example, _FRAMES, wide=True)

    def _step(self, audio: Tensor, voice: Tensor, noise: Tensor, memory: Memory) -> Tensor:
        # One NaN would stay in the state for good, and a graph cannot refuse it as `Stream.push` does.
        audio = resampled(torch.where(audio.abs() < 1e6, audio, 0.0), _INLET, memory, self.ratio)
        return super()._step(audio, voice, noise, memory).clamp(-CEILING, CEILING)
