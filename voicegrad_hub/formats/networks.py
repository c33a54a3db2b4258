"""Our model as formats 1 to 3 had it."""

from collections.abc import Mapping
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from ..networks.acoustic import Prediction
from ..networks.denoiser import Denoiser
from ..networks.models import OurNetworks, digest
from ..networks.pitch import Pitch
from ..networks.streaming_decoder import LiveVoice
from ..networks.voices import CODE_WIDTH, Voice, VoiceTable
from ..sampling.samplers import Score, few_step
from ..sampling.schedules import CosineSchedule, GeometricSchedule, Schedule
from .annealer import Annealer, suits
from .voices import AdaptedBlock, OldAcousticModel, OldArchitecture, Row, with_adapters


class OldDenoiser(Denoiser):
    def __init__(self, shape: OldArchitecture) -> None:
        super().__init__(shape)
        self.shape, self.stack.blocks = shape, with_adapters(self.stack.blocks, shape)

    def styles(self, code: Tensor, level: Tensor) -> Tensor:
        row = Row(*code.split(self.shape.row_sizes, dim=-1))
        return row.gated(super().styles(row.code, level), self.width)

    def say(self, sigma: Tensor) -> Tensor | float:
        return super().say(sigma) if self.shape.mean_from_encoder else 1.0


class OldNetworks(OurNetworks):
    acoustic: OldAcousticModel

    def __init__(self, shape: OldArchitecture, voices: int) -> None:
        super().__init__(shape, 1)
        self.shape, self.voices = shape, VoiceTable.blank(voices, sum(shape.row_sizes))
        self.acoustic, self.denoiser = OldAcousticModel(shape), OldDenoiser(shape)
        if self.streaming_decoder:
            self.streaming_decoder.stack.blocks = with_adapters(self.streaming_decoder.stack.blocks, shape)
        self.annealer = Annealer(shape.width * 5 // 8, shape.annealer_blocks) if shape.annealer_blocks else None
        if not shape.reference_blocks:
            del self.reference

    def code(self, mel: Tensor, pitch: Pitch) -> Tensor:
        """Without a reference encoder, it is the average speaker's."""
        code = self.reference(mel, pitch) if self.shape.reference_blocks else mel.new_zeros(len(mel), CODE_WIDTH)
        return F.pad(code, (0, sum(self.shape.row_sizes[1:])))

    def typical(self, voice: Voice, predicted: Prediction) -> Tensor:
        if self.shape.mean_from_encoder:
            return predicted.mel
        score = self.score_around(schedule := CosineSchedule(), voice, predicted, predicted.mel.shape[1])
        return next(few_step(score, predicted.mel, schedule, generator=torch.Generator()))

    def score(
        self, schedule: Schedule, voice: Voice, frames: int, content: Tensor | None, run: Mapping[str, Any]
    ) -> Score:
        langevin = isinstance(schedule, GeometricSchedule) and run and suits(schedule, run)
        if self.annealer and content is None and langevin:
            return self.annealer.score(schedule, voice.code[:, :CODE_WIDTH], voice.pitch_range[:, :1])
        return super().score(schedule, voice, frames, content, run)

    def live_voice(self, voice: Voice) -> LiveVoice:
        return super().live_voice(voice)._replace(weights=voice.code)

    def offering(self, voices: Voice) -> Self:
        """A removed voice's adapters go with it."""
        changed, unused = super().offering(voices), ~self.acoustic.row(voices.code).gates.any(0)
        for block in changed.modules():
            if isinstance(block, AdaptedBlock):
                block.adapters.data[unused.to(self.device)] = 0
        return changed

    def signature(self) -> str:
        return digest(self.acoustic.stack.blocks[0].get_parameter("taps"), self.acoustic.head.centres[:8])

    def stored_voice(self, row: Tensor, pitch_range: Tensor) -> Voice | None:
        """A voice file of these formats has no gates."""
        gateless = len(row) == sum(self.shape.row_sizes[:-1])
        return super().stored_voice(F.pad(row, (0, self.shape.adapters * gateless)), pitch_range)
