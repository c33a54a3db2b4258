"""The denoiser learns from real mels and Gaussian noise, with the paper's objective, on both of its schedules."""

import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.denoiser import Context
from voicegrad_hub.networks.models import PAPER_SCHEDULES, OurNetworks
from voicegrad_hub.networks.voices import Voice

from ..corpus.batches import stack
from ..stages import ScoreStage
from .base import Objective
from .paper import paper_loss

Batch = tuple[Voice, list[Tensor]]


class DenoiserObjective(Objective[Batch]):
    """A batch's first rows have BNF, and the others have none. Schedule and level are drawn uniformly."""

    stage: ScoreStage
    networks: OurNetworks

    def parts(self) -> dict[str, nn.Module]:
        return {"denoiser": self.networks.denoiser}

    def draw(self, rng: Generator) -> Batch:
        crops = [self.data.draw(rng, self.stage.frames, self.stage.background) for _ in range(self.stage.batch)]
        voices = self.data.voices_of(crops).to(self.device)
        return voices, stack([[*crop.load(["mel"]), crop.content(rng)] for crop in crops], self.device)

    def losses(self, batch: Batch, rng: Generator, step: int) -> dict[str, Tensor]:
        (voices, (mel, content)), acoustic, denoiser = batch, self.networks.acoustic, self.networks.denoiser
        told = slice(max(round(len(mel) * (1 - self.stage.without_content)), 1))
        with torch.no_grad():
            predicted = acoustic(voices.rows(told), acoustic.inlets(content[told]), None)
            bare = denoiser.without_content(acoustic.styles(voices.code)[1][told.stop :], self.stage.frames)
        context = Context(*map(torch.cat, zip(denoiser.with_content(predicted), bare, strict=True)))
        schedules = [PAPER_SCHEDULES[name] for name in rng.choice(list(PAPER_SCHEDULES), len(mel))]
        levels = [(schedule, int(rng.integers(1, schedule.levels + 1))) for schedule in schedules]
        clean = self.networks.statistics.normalise(mel)

        def predict(x: Tensor, signal: Tensor, noise: Tensor) -> Tensor:
            return denoiser(x, signal, noise, context, voices.code)

        return {"denoising": paper_loss(predict, clean, levels, torch.randn_like(clean))}
