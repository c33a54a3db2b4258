"""One added voice's code and adapters, from the lesson that `learn_voice` would take a few steps on."""

import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.conversion.adaptation.readout import AdaptationSet
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.diffusion.score import Refinement, ScoreNetwork

from ...corpus.batches import TrainingData
from ...recipe import Stage
from ..base import Objective


class VoiceObjective(Objective[AdaptationSet]):
    """`networks` know only that voice, and the shared weights are frozen."""

    def __init__(self, networks: Networks, lesson: AdaptationSet, stage: Stage) -> None:
        super().__init__(networks, TrainingData([], [], []), stage)
        assert isinstance(networks.score, ScoreNetwork) and networks.score.adapters is not None
        self.network, self.lesson = networks.score, lesson
        style = torch.zeros(1, self.network.refinement_sizes[0], device=self.device)
        self.own = nn.ParameterDict({"code": self.network.voices, "adapters": self.network.adapters, "style": style})
        self.own.requires_grad_()

    def parts(self) -> dict[str, nn.Module]:
        return {"voice": self.own}

    def voice(self) -> tuple[Tensor, Refinement]:
        styles, refinement = self.network.voice(torch.ones(1, 1, device=self.device))
        assert refinement
        return styles, refinement._replace(style=refinement.style + self.own["style"])

    def draw(self, rng: Generator) -> AdaptationSet:
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        return self.lesson.crops(self.stage.batch, self.stage.frames, generator)

    def losses(self, batch: AdaptationSet, rng: Generator, step: int) -> dict[str, Tensor]:
        styles, refinement = self.voice()
        return {"centre": batch.error(self.network.expect(styles, batch.inlets, batch.pitch, refinement)[1])}
