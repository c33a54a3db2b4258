"""The paper's own objective, which trains its U-Net."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.models import PaperNetworks
from voicegrad_hub.sampling.schedules import Schedule

from ..corpus.batches import Pool, TrainingData, stack
from ..stages import ScoreStage
from .base import Objective
from .winograd import convolve


def paper_loss(
    predict: Callable[[Tensor, Tensor, Tensor], Tensor],
    clean: Tensor,
    levels: list[tuple[Schedule, int]],
    epsilon: Tensor,
) -> Tensor:
    """L_DSM or L_DPM, by each row's schedule: the L1 distance from ε_θ(x_l, l, k) to ε, as a mean over the elements.

    `predict` takes x_l, and the factors of its signal and its noise.
    """
    signal, noise = clean.new_tensor([(each.signal(i), each.noise(i)) for each, i in levels]).T[..., None, None]
    return F.l1_loss(predict(signal * clean + noise * epsilon, signal, noise), epsilon)


class PaperObjective(Objective[list[Tensor]]):
    """Level, speaker and noise are drawn uniformly, and so is the view of the clip that gives the BNF."""

    stage: ScoreStage
    networks: PaperNetworks

    def __init__(
        self, networks: PaperNetworks, data: TrainingData, stage: ScoreStage, schedule: Schedule, bnf: bool
    ) -> None:
        super().__init__(networks, data, stage)
        self.schedule, self.bnf = schedule, bnf
        self.pools = [Pool([clips], speaker) for speaker, clips in enumerate(data.voices)]

    def parts(self) -> dict[str, nn.Module]:
        return {"unet": self.networks.unet, "voices": self.networks.voices}

    def draw(self, rng: Generator) -> list[Tensor]:
        speakers = rng.integers(len(self.pools), size=self.stage.batch)
        crops = [self.pools[speaker].draw(rng, self.stage.frames) for speaker in speakers]
        views = [0 if self.stage.first_view else rng.integers(crop.clip.views) for crop in crops]
        rows = [crop.load(["mel", f"content{view}"]) for crop, view in zip(crops, views, strict=True)]
        mel, content = stack(rows, self.device)
        return [mel, content, torch.from_numpy(speakers).to(self.device)]

    def losses(self, batch: list[Tensor], rng: Generator, step: int) -> dict[str, Tensor]:
        mel, content, speakers = batch
        levels = rng.integers(1, self.schedule.levels + 1, len(mel)).tolist()
        clean = self.networks.statistics.normalise(mel)

        def predict(x: Tensor, *_: Tensor) -> Tensor:
            code, level = self.networks.voices.code[speakers], torch.tensor(levels, device=self.device)
            return self.networks.unet(x, level, code, content if self.bnf else None, convolve)

        return {"denoising": paper_loss(predict, clean, [(self.schedule, i) for i in levels], torch.randn_like(clean))}
