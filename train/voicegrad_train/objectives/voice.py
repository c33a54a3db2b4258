"""One added voice's code and adapters, from the examples that `learn_voice` would take a few steps on."""

import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.conversion.adaptation.readout import AdaptationSet
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.speakers import Conditioning

from ..corpus.batches import TrainingData
from ..stages import Stage
from .base import Objective


class VoiceObjective(Objective[AdaptationSet]):
    """`networks` know only that voice, and the shared weights are frozen."""

    def __init__(self, networks: Networks, examples: AdaptationSet, stage: Stage) -> None:
        super().__init__(networks, TrainingData([], [], []), stage)
        self.examples, table = examples, networks.speakers
        style = torch.zeros(1, table.refinement_sizes[0], device=self.device)
        self.own = nn.ParameterDict({"code": table.voices, "adapters": table.adapters, "style": style})
        self.own.requires_grad_()

    def parts(self) -> dict[str, nn.Module]:
        return {"voice": self.own}

    def voice(self) -> Conditioning:
        voice = self.networks.speakers(torch.ones(1, 1, device=self.device))
        return voice._replace(style=voice.style + self.own["style"])

    def draw(self, rng: Generator) -> AdaptationSet:
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        return self.examples.crops(self.stage.batch, self.stage.frames, generator)

    def losses(self, batch: AdaptationSet, rng: Generator, step: int) -> dict[str, Tensor]:
        return {"centre": batch.error(self.networks.acoustic.from_inlets(self.voice(), batch.inlets, batch.pitch).mel)}
