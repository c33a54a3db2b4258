"""The acoustic model of formats 1 to 3, whose voices were made by a chain of corrections.

Such a voice is one row, which stands in `Voice.code`. Its `weights` are empty.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from pydantic import Field
from torch import Tensor, nn

from ..audio.formants import postfilter
from ..audio.mel import N_MELS, cosines, smoothed
from ..networks.acoustic import MOST_DETAIL, AcousticModel, Examples, Head, Prediction, outline
from ..networks.config import Architecture, BlocksOrNone
from ..networks.layers import Block, Memory, styled, with_past
from ..networks.pitch import F0_MAX, F0_MIN, Pitch
from ..networks.solve import Frames, solve
from ..networks.voices import CODE_WIDTH, Voice

ADAPTER_RANK = 16
_CEPSTRA = range(1, 40)  # the orders that the kernel corrects. The lowest twelve are applied at 40%.
_SHAPES = (np.where(np.array(_CEPSTRA) <= 12, 0.4, 1)[:, None] * cosines(_CEPSTRA) * np.sqrt(2 / N_MELS)).astype("f")
_CONSTANT, _RIDGE = 3.0, 25.0  # of a new voice's solve


@dataclass(frozen=True)
class OldArchitecture(Architecture):
    reference_blocks: BlocksOrNone = 0
    mean_from_encoder: bool = False  # whether the denoiser fades out in pure noise
    annealer_blocks: BlocksOrNone = 0
    kernel_centres: Annotated[int, Field(ge=0, le=4096)] = 0
    adapters: Annotated[int, Field(ge=0, le=10_000)] = 0  # one for each voice that `add-voice` trained

    @property
    def row_sizes(self) -> list[int]:
        width, centres = self.width, self.kernel_centres
        kernel = [size * bool(centres) for size in (width, centres * len(_CEPSTRA), width + centres, 1)]
        return [CODE_WIDTH, self.encoder_blocks * 2 * width, (width + 1) * N_MELS, 1, *kernel, self.adapters]


class Row(NamedTuple):
    """Each part is (batch, size)."""

    code: Tensor
    styles: Tensor  # added to the code's
    readout: Tensor  # a linear map from the hidden frames and a constant to the mel
    melody: Tensor  # an offset of the made-up pitch
    origin: Tensor  # from here on, the kernel readout: the mean hidden frame,
    spectrum: Tensor  # each centre's correction to the cepstrum,
    pitch: Tensor  # the microprosody's weights,
    own_detail: Tensor  # and how far that replaces the source's
    gates: Tensor  # each adapter's share

    def linear(self, hidden: Tensor) -> Tensor:
        readout = self.readout.unflatten(-1, (-1, N_MELS))
        return hidden @ readout[:, :-1] + readout[:, -1:]

    def likeness(self, hidden: Tensor, centres: Tensor) -> Tensor:
        return (4 * (F.normalize(hidden - self.origin[:, None], dim=-1) @ centres.T - 1)).exp()

    def correction(self, likeness: Tensor) -> Tensor:
        """To the log10 mel."""
        shapes = torch.as_tensor(_SHAPES, device=likeness.device)
        return likeness @ self.spectrum.unflatten(-1, (-1, len(_CEPSTRA))) @ shapes

    def gated(self, styles: Tensor, width: int) -> Tensor:
        """Each block's scale and shift, followed by the gates, in rows of the same width."""
        pairs = styles.unflatten(-1, (-1, 2 * width))
        gates = F.pad(self.gates, (0, -self.gates.shape[1] % width))[:, None].expand(-1, pairs.shape[1], -1)
        return torch.cat([pairs, gates], dim=-1).flatten(1)


class AdaptedBlock(Block):
    def __init__(self, shape: OldArchitecture) -> None:
        super().__init__(shape.width, 7)
        self.adapters = nn.Parameter(torch.zeros(shape.adapters, 2, ADAPTER_RANK, shape.width))  # down, then up

    def update(self, x: Tensor, mixed: Tensor, style: Tensor | None) -> Tensor:
        assert style is not None
        gates = style[:, 2:].flatten(1)[:, None, : len(self.adapters)].repeat_interleave(ADAPTER_RANK, dim=-1)
        down, up = self.adapters.movedim(1, 0).flatten(1, 2)
        return super().update(x + (styled(mixed, style) @ down.T * gates) @ up, mixed, style)


def with_adapters(blocks: nn.ModuleList, shape: OldArchitecture) -> nn.ModuleList:
    return nn.ModuleList(AdaptedBlock(shape) for _ in blocks) if shape.adapters else blocks


def _in_time(x: Tensor, frames: int) -> Tensor:
    return smoothed(x.transpose(0, 1), frames).transpose(0, 1)


def _before_postfilter(mel: Tensor) -> Tensor:
    """What the post-filter turns into this. The kernel's correction came after it."""
    guess = mel
    for _ in range(5):
        guess = guess + mel - postfilter(guess)
    return guess


class OldHead(Head):
    """As a stream uses it. There, a voice's `weights` are its row."""

    centres: Tensor
    std: Tensor  # the mel statistics'

    def __init__(self, shape: OldArchitecture) -> None:
        nn.Module.__init__(self)
        self.sizes = shape.row_sizes
        self.register_buffer("centres", torch.zeros(shape.kernel_centres, shape.width))
        self.register_buffer("std", torch.ones(N_MELS))

    def forward(self, hidden: Tensor, weights: Tensor, comb: Tensor, memory: Memory) -> Tensor:
        row = Row(*weights.split(self.sizes, dim=-1))
        if not len(self.centres):
            return row.linear(hidden)
        seen = with_past(memory, "hidden", hidden, 1)
        likeness = row.likeness((seen[:, 1:] + seen[:, :-1]) / 2, self.centres)
        return row.linear(hidden) + row.correction(likeness) / self.std


class OldAcousticModel(AcousticModel):
    head: OldHead

    def __init__(self, shape: OldArchitecture) -> None:
        super().__init__(shape)
        del self.microprosody
        self.shape, self.head, self.stack.blocks = shape, OldHead(shape), with_adapters(self.stack.blocks, shape)

    def row(self, code: Tensor) -> Row:
        return Row(*code.split(self.shape.row_sizes, dim=-1))

    def styles(self, code: Tensor) -> tuple[Tensor, Tensor]:
        styles, mean = super().styles((row := self.row(code)).code)
        return row.gated(styles + row.styles, self.shape.width), mean

    def frames(self, code: Tensor, examples: Examples) -> Frames:
        hidden = self.hidden(code, self.inlets(examples.content), examples.pitch)
        missed = (examples.mel - self.common(code, hidden, examples.pitch.f0)).clamp(-1, 1)
        return Frames(F.pad(hidden, (0, 1), value=_CONSTANT), missed, examples.mel, examples.weight)

    def fitted(self, code: Tensor, frames: list[Frames], looseness: float = 1.0) -> tuple[Tensor, Tensor]:
        """The solve fills in the linear readout alone."""
        readout = solve(frames, looseness * _RIDGE)[None].to(code)
        readout[:, -1] *= _CONSTANT
        return torch.cat(self.row(code)._replace(readout=readout.flatten(1)), dim=-1), code.new_zeros(len(code), 0, 0)

    def forward(self, voice: Voice, inlets: Tensor, pitch: Pitch | None, speaking: Tensor | float = 0.0) -> Prediction:
        row = self.row(voice.code)
        if pitch is None or not self.shape.kernel_centres:
            hidden = self.hidden(voice.code, inlets, pitch)
            return Prediction(hidden, self.common(voice.code, hidden, pitch and pitch.f0) + row.linear(hidden), pitch)
        given = pitch._replace(f0=outline(pitch.f0, speaking * row.own_detail))
        hidden = self.hidden(voice.code, inlets, given)
        likeness = row.likeness(_in_time(hidden, 3), self.head.centres)
        detail = (torch.cat([hidden, 8 * likeness], dim=-1) @ row.pitch[..., None])[..., 0]
        f0 = given.f0 * (speaking * (detail - _in_time(detail, 15)).clamp(-MOST_DETAIL, MOST_DETAIL)).exp()
        before, after = (self.common(voice.code, hidden, each) for each in (given.f0, f0))
        late = _before_postfilter(row.correction(likeness) + (after - before) * self.head.std) / self.head.std
        return Prediction(hidden, before + row.linear(hidden) + late, pitch._replace(f0=f0))

    def intonation(self, voice: Voice, inlets: Tensor) -> Pitch:
        f0, voicing = self.melody(self.hidden(voice.code, inlets, None))
        return Pitch(f0 * (F0_MAX / F0_MIN) ** self.row(voice.code).melody, voicing)
