"""The paper's own objective, which trains its U-Net."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.sampling.schedules import Schedule

from ..corpus.batches import Pool, TrainingData, stack
from ..stages import ScoreStage
from .base import Objective
from .winograd import convolve


def paper_loss(
    predict: Callable[[Tensor, Tensor], Tensor], schedule: Schedule, clean: Tensor, levels: list[int], epsilon: Tensor
) -> Tensor:
    """L_DSM or L_DPM, by the schedule: the L1 distance from ε_θ(x_l, l, k) to ε, as a mean over the elements."""
    signal, noise = clean.new_tensor([(schedule.signal(i), schedule.noise(i)) for i in levels]).T[..., None, None]
    return F.l1_loss(predict(signal * clean + noise * epsilon, torch.tensor(levels, device=clean.device)), epsilon)


class PaperObjective(Objective[list[Tensor]]):
    """Level, speaker and noise are drawn uniformly, and so is the view of the clip that gives the BNF."""

    stage: ScoreStage

    def __init__(
        self, networks: Networks, data: TrainingData, stage: ScoreStage, schedule: Schedule, bnf: bool
    ) -> None:
        super().__init__(networks, data, stage)
        self.schedule, self.bnf = schedule, bnf
        self.pools = [Pool([clips], speaker) for speaker, clips in enumerate(data.voices)]

    def parts(self) -> dict[str, nn.Module]:
        return {"score": self.networks.score}

    def draw(self, rng: Generator) -> list[Tensor]:
        speakers = rng.integers(len(self.pools), size=self.stage.batch)
        crops = [self.pools[speaker].draw(rng, self.stage.frames) for speaker in speakers]
        views = [0 if self.stage.first_view else rng.integers(crop.clip.views) for crop in crops]
        rows = [crop.load(["mel", f"content{view}"]) for crop, view in zip(crops, views, strict=True)]
        mel, content = stack(rows, self.device)
        return [mel, content, torch.eye(len(self.pools), device=self.device)[speakers]]

    def losses(self, batch: list[Tensor], rng: Generator, step: int) -> dict[str, Tensor]:
        mel, content, weights = batch
        levels = rng.integers(1, self.schedule.levels + 1, len(mel)).tolist()
        clean = self.networks.statistics.normalise(mel)

        def predict(x: Tensor, level: Tensor) -> Tensor:
            return self.networks.score(x, level, weights, content if self.bnf else None, convolve)

        return {"denoising": paper_loss(predict, self.schedule, clean, levels, torch.randn_like(clean))}
