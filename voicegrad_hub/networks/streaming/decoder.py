"""The streaming decoder: causal twins of the acoustic model and of the vocoder's network.

It has no voices of its own. It takes the same `Conditioning`, so blends, added and learned voices all serve it.
"""

import torch
from torch import Tensor, nn

from ...audio.mel import N_MELS
from ..acoustic.model import AcousticModel
from ..acoustic.pitch import PITCH_FEATURES
from ..acoustic.speakers import Conditioning
from ..config import Architecture
from ..layers.causal import CausalStack, Memory, delayed
from ..waveform.vocoder import POINTS, Vocoder, vocoder_input
from .formant_bypass import FormantBypass

LOOKAHEAD = 2  # frames


class StreamingDecoder(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.pitch_inlet = nn.Linear(PITCH_FEATURES + 2, shape.width, bias=False)
        self.stack = CausalStack(shape.width, shape.encoder_blocks, 7, LOOKAHEAD)
        self.outlet = nn.Linear(shape.width, 2 * N_MELS)
        self.diction = FormantBypass(shape.width)
        self.vocoder_inlet = nn.Linear(N_MELS + PITCH_FEATURES, shape.vocoder_width)
        self.vocoder_stack = CausalStack(shape.vocoder_width, shape.vocoder_blocks, 5, 1)
        self.vocoder_outlet = nn.Linear(shape.vocoder_width, 2 * sum(POINTS))

    def forward(self, content: Tensor, pitch: Tensor, voice: Conditioning, memory: Memory) -> tuple[Tensor, Tensor]:
        """The hidden frames and the normalised mel, LOOKAHEAD frames late. `pitch` is a `pitch_input`."""
        hidden = self.stack(content + self.pitch_inlet(pitch), memory, voice.style, voice.adapter)
        envelope, gain = self.outlet(hidden).float().chunk(2, dim=-1)
        comb = delayed(memory, self, pitch[..., :N_MELS], LOOKAHEAD)
        return hidden, voice.mel(hidden, envelope + gain * comb)

    def controls(self, mel: Tensor, f0: Tensor, memory: Memory) -> Tensor:
        """`Vocoder.controls`, one frame late."""
        hidden = self.vocoder_stack(self.vocoder_inlet(vocoder_input(mel, f0)), memory)
        return self.vocoder_outlet(hidden).float().reshape(len(mel), -1, sum(POINTS))

    @torch.no_grad()
    def imitate(self, acoustic: AcousticModel, vocoder: Vocoder) -> None:
        self.pitch_inlet.load_state_dict(acoustic.pitch_inlet.state_dict())
        self.stack.imitate(acoustic.stack)
        self.outlet.load_state_dict({name: x[: 2 * N_MELS] for name, x in acoustic.outlet.state_dict().items()})
        self.vocoder_inlet.load_state_dict(vocoder.inlet.state_dict())
        self.vocoder_stack.imitate(vocoder.stack)
        self.vocoder_outlet.load_state_dict(vocoder.outlet.state_dict())
