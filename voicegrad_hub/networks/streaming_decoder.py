"""The streaming decoder: from the streaming encoder's content to a mel and the vocoder's filters, frame by frame."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..audio.formants import warped
from ..audio.mel import N_MELS, liftered
from .acoustic import AcousticModel, Head
from .config import Architecture
from .layers import CausalStack, Memory, delayed, with_past, zero_linear
from .pitch import PITCH_FEATURES, Pitch, pitch_input
from .vocoder import POINTS, Vocoder, vocoder_input

_CEPSTRA = range(1, 18)
_STEADY = 24  # frames
_THROAT = 0.3  # formants rise as about this power of the pitch
_FLOOR = -4.2  # log10; what is under it is the room's


def formants(mel: Tensor) -> Tensor:
    """A log mel without its level and harmonics."""
    return liftered(mel, _CEPSTRA)


def in_the_voices_throat(source: Tensor, rise: Tensor) -> Tensor:
    """A log10 (batch, frames, N_MELS), with its formants moved. `rise`, (batch,), is the voice's pitch over its own."""
    return warped(source.clamp_min(_FLOOR), rise**_THROAT)


def movement(difference: Tensor, memory: Memory) -> Tensor:
    return difference - with_past(memory, movement, difference, _STEADY - 1).unfold(1, _STEADY, 1).mean(-1)


class FormantBypass(nn.Module):
    """Mixes some of the source's own formant movements into a stream's mel, as far as each band is free of the room.

    The streaming encoder is small and cannot wait for the end of a word, so where it is unsure the decoder mumbles.
    Only what changes within a syllable or two is taken, since the steady part is the speaker and the room.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(width + 2 * N_MELS, width // 2)
        self.outlet = zero_linear(width // 2, N_MELS)

    def forward(self, mel: Tensor, source: Tensor, hidden: Tensor, memory: Memory) -> Tensor:
        """The decoder's log10 mel and hidden frames, and the source's mel `in_the_voices_throat`."""
        moving = movement(source - mel, memory)
        clues = self.inlet(torch.cat([hidden.float(), source - mel, 2 * moving], dim=-1))
        return mel + formants(moving * (self.outlet(nn.functional.gelu(clues)).float() - 0.7).sigmoid())


LOOKAHEAD = 2  # frames


class LiveVoice(NamedTuple):
    """A `Voice` with its code already made into styles, which would otherwise be done at every step."""

    pitch_range: Tensor
    styles: Tensor
    mean: Tensor
    weights: Tensor


class StreamingDecoder(nn.Module):
    """Causal twins of the acoustic model and the vocoder. It takes the same voices as they do."""

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.pitch_inlet = nn.Linear(PITCH_FEATURES + 2, shape.width, bias=False)
        self.stack = CausalStack(shape.width, shape.encoder_blocks, 7, LOOKAHEAD)
        self.outlet = nn.Linear(shape.width, 2 * N_MELS)
        self.bypass = FormantBypass(shape.width)
        self.vocoder_inlet = nn.Linear(N_MELS + PITCH_FEATURES, shape.vocoder_width)
        self.vocoder_stack = CausalStack(shape.vocoder_width, shape.vocoder_blocks, 5, 1)
        self.vocoder_outlet = nn.Linear(shape.vocoder_width, 2 * sum(POINTS))

    def forward(
        self, inlets: Tensor, pitch: Pitch, voice: LiveVoice, head: Head, memory: Memory
    ) -> tuple[Tensor, Tensor]:
        """The hidden frames and the normalised mel, LOOKAHEAD frames late. `head` is the acoustic model's."""
        given = pitch_input(pitch)
        hidden = self.stack(inlets + self.pitch_inlet(given), memory, voice.styles).float()
        envelope, gain = self.outlet(hidden).float().chunk(2, dim=-1)
        comb = delayed(memory, self, given[..., :N_MELS], LOOKAHEAD)
        return hidden, voice.mean + envelope + gain * comb + head(hidden, voice.weights, comb, memory)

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
