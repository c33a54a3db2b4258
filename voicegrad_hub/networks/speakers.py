"""A voice has two forms. It is stored as a row of numbers, and the networks are told it as a `Conditioning`.

A row is a code of VOICE_WIDTH numbers, and then a refinement: additions to the acoustic model's scales and shifts, a
linear readout from its hidden frames, and an offset of its melody. Last come its weights in the kernel readout, if
there is one. Rows blend linearly.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..audio.mel import N_MELS
from .config import Config
from .kernel import row_sizes
from .layers import Adapter, zero_linear

VOICE_WIDTH = 96
_ADAPTER_RANK = 16
_UNUSED = torch.empty(0)


class Conditioning(NamedTuple):
    """What the networks are told of a voice, with a row for each of a batch. The U-Net reads only `blend`."""

    blend: Tensor  # (batch, voices): each one's share
    pitch_range: Tensor = _UNUSED  # (batch, 2), as in `Networks`
    code: Tensor = _UNUSED  # (batch, VOICE_WIDTH)
    style: Tensor = _UNUSED  # the scales and shifts of the acoustic model's blocks,
    denoiser_style: Tensor = _UNUSED  # and of the denoiser's
    mean: Tensor = _UNUSED  # (batch, N_MELS), of the normalised mel
    readout: Tensor | None = None  # (batch, width + 1, N_MELS)
    melody: Tensor | None = None  # (batch, 1): added to the voice's own intonation, on the pitch scale
    adapter: Adapter | None = None  # for the acoustic model's blocks, and then the denoiser's
    kernel: Tensor | None = None  # (batch, ...): flat `KernelWeights`

    def rows(self, index: slice | list[int]) -> "Conditioning":
        tensors = {name: x[index] for name, x in self._asdict().items() if isinstance(x, Tensor) and len(x)}
        return self._replace(**tensors, adapter=self.adapter and self.adapter._replace(gates=self.adapter.gates[index]))

    def mel(self, hidden: Tensor, common: Tensor) -> Tensor:
        """The normalised mel, from hidden frames and what an outlet makes of them for every voice."""
        mel = self.mean[:, None] + common
        return mel if self.readout is None else mel + hidden.float() @ self.readout[:, :-1] + self.readout[:, -1:]


class SpeakerTable(nn.Module):
    refinements: Tensor | None  # (voices, ...); a trained voice has at most a readout
    kernels: Tensor | None  # (voices, ...)

    def __init__(self, config: Config) -> None:
        super().__init__()
        shape, voices, width = config.architecture, len(config.voices), config.architecture.width
        self.voices = nn.Parameter(0.3 * torch.randn(voices, VOICE_WIDTH))
        self.background = nn.Parameter(0.1 * torch.randn(config.background_speakers, VOICE_WIDTH))  # never offered
        self.sessions = nn.Parameter(torch.zeros(config.sessions, VOICE_WIDTH))  # each is added to its voice
        self.style_sizes = [shape.encoder_blocks * 2 * width, shape.denoiser_blocks * 2 * width, N_MELS]
        self.style = zero_linear(VOICE_WIDTH, sum(self.style_sizes))
        self.refinement_sizes = [self.style_sizes[0], (width + 1) * N_MELS, 1]
        refinements = torch.zeros(voices, sum(self.refinement_sizes)) if shape.reference_blocks else None
        self.register_buffer("refinements", refinements)
        self.refined_size = VOICE_WIDTH + sum(self.refinement_sizes)  # of a row, up to its kernel weights
        kernel_size = sum(row_sizes(width, shape.kernel_centres)) if shape.kernel_centres else 0
        self.row_size = self.refined_size + kernel_size
        self.register_buffer("kernels", torch.zeros(voices, kernel_size) if kernel_size else None)
        self.adapters = None
        if config.added_voices:
            blocks = shape.encoder_blocks + shape.denoiser_blocks
            self.adapters = nn.Parameter(torch.zeros(config.added_voices, blocks, 2, _ADAPTER_RANK, width))
            nn.init.normal_(self.adapters[:, :, 0], std=width**-0.5)

    def embed(self, blend: Tensor) -> Tensor:
        """`blend` weighs the voices, then in training background speakers and sessions. Zeros are the average."""
        return blend @ torch.cat([self.voices, self.background, self.sessions])[: blend.shape[1]]

    def forward(self, blend: Tensor, learned: Tensor | None = None, refined: bool = True) -> Conditioning:
        """`learned` adds voices from outside the table: whole rows, or their codes, or those and their refinements."""
        code, count = self.embed(blend), len(self.voices)
        code = code if learned is None else code + learned[:, :VOICE_WIDTH]
        voice = Conditioning(blend, _UNUSED, code, *self.style(code).split(self.style_sizes, dim=-1))
        if self.adapters is not None:
            gates = blend[:, count - len(self.adapters) : count].repeat_interleave(_ADAPTER_RANK, dim=-1)
            voice = voice._replace(adapter=Adapter(self.adapters.movedim(0, 2).flatten(2, 3), gates[:, None]))
        if self.refinements is None or not refined:
            return voice
        refinement = blend[:, :count] @ self.refinements
        if learned is not None and learned.shape[1] > VOICE_WIDTH:
            refinement = refinement + learned[:, VOICE_WIDTH : self.refined_size]
        if self.kernels is not None:
            theirs = learned[:, self.refined_size :] if learned is not None and learned.shape[1] == self.row_size else 0
            voice = voice._replace(kernel=blend[:, :count] @ self.kernels + theirs)
        style, readout, melody = refinement.split(self.refinement_sizes, dim=-1)
        return voice._replace(style=voice.style + style, readout=readout.unflatten(-1, (-1, N_MELS)), melody=melody)
