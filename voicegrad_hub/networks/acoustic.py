"""The acoustic model: the most typical mel for some content and pitch in a voice. `fast` is its prediction."""

from typing import NamedTuple

from torch import Tensor, nn

from ..audio.mel import N_MELS
from .config import Architecture
from .layers import Stack, zero_linear
from .pitch import PITCH_FEATURES, Pitch, describe, from_scale
from .speakers import Conditioning


class Prediction(NamedTuple):
    hidden: Tensor  # (batch, frames, width)
    mel: Tensor  # normalised, (batch, frames, N_MELS)
    pitch: Pitch  # what the voice would give this content, if it was told none


def no_pitch(content: Tensor) -> Tensor:
    """The `pitch_input` that says that pitch is not given."""
    return content.new_zeros(*content.shape[:2], PITCH_FEATURES + 2)


class AcousticModel(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.content_width = shape.content_width
        self.content_inlet = nn.Linear(shape.content_width, shape.width)
        self.detail_inlet = zero_linear(shape.content_width + N_MELS, shape.width) if shape.detail_layer else None
        self.pitch_inlet = nn.Linear(PITCH_FEATURES + 2, shape.width, bias=False)
        self.stack = Stack(shape.width, shape.encoder_blocks, kernel=7)
        self.outlet = zero_linear(shape.width, 2 * N_MELS + 2)

    def content_inlets(self, content: Tensor) -> Tensor:
        x = self.content_inlet(content[..., : self.content_width])
        return x if self.detail_inlet is None else x + self.detail_inlet(content[..., self.content_width :])

    def inlets(self, content: Tensor, pitch: Tensor) -> Tensor:
        """The blocks' input, which is the same for every voice. `pitch` is a `pitch_input`."""
        return self.content_inlets(content) + self.pitch_inlet(pitch)

    def from_inlets(self, voice: Conditioning, inlets: Tensor, pitch: Tensor) -> Prediction:
        hidden = self.stack(inlets, voice.style, voice.adapter)
        envelope, gain, melody = self.outlet(hidden).float().split([N_MELS, N_MELS, 2], dim=-1)
        position = melody[..., 0] / 8 + 0.45 + (0 if voice.melody is None else voice.melody)
        mel = voice.mel(hidden, envelope + gain * pitch[..., :N_MELS])
        return Prediction(hidden, mel, Pitch(from_scale(position), melody[..., 1].sigmoid()))

    def forward(self, voice: Conditioning, content: Tensor, pitch: Tensor) -> Prediction:
        """`content` is (batch, frames, features), and `pitch` a `pitch_input`."""
        return self.from_inlets(voice, self.inlets(content, pitch), pitch)

    def retuning(self, hidden: Tensor, given: Tensor, wanted: Tensor) -> Tensor:
        """What moves the harmonics of a prediction's mel from the F0 that it was given to one near that."""
        return self.outlet(hidden).float()[..., N_MELS:-2] * (describe(wanted) - describe(given))[..., :N_MELS]

    def intonation(self, voice: Conditioning, content: Tensor) -> Pitch:
        """The pitch with which a voice would say this content."""
        return self.forward(voice, content, no_pitch(content)).pitch
