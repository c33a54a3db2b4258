"""The paper's objective, on real mels and Gaussian noise. It trains the paper's U-Net, and our denoiser."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.denoiser import Context
from voicegrad_hub.networks.models import PAPER_SCHEDULES, OurNetworks, PaperNetworks
from voicegrad_hub.networks.pitch import Pitch
from voicegrad_hub.networks.voices import Voice
from voicegrad_hub.sampling.schedules import Schedule

from ..data.batches import Pool, TrainingData, stack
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


_WITH_PITCH = 0.25  # the share of the batches; `fast` gives the pitch when it takes several steps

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
        return voices, stack([[crop.content(rng), *crop.load(["mel", "f0", "voicing"])] for crop in crops], self.device)

    def losses(self, batch: Batch, rng: Generator, step: int) -> dict[str, Tensor]:
        voices, (content, mel, f0, voicing) = batch
        acoustic, denoiser = self.networks.acoustic, self.networks.denoiser
        told = slice(max(round(len(mel) * (1 - self.stage.without_content)), 1))
        with torch.no_grad():
            pitch = Pitch(f0[told], voicing[told]) if rng.random() < _WITH_PITCH else None
            predicted = acoustic(voices.rows(told), acoustic.inlets(content[told]), pitch)
            bare = denoiser.without_content(acoustic.styles(voices.code)[1][told.stop :], self.stage.frames)
        context = Context(*map(torch.cat, zip(denoiser.with_content(predicted), bare, strict=True)))
        schedules = [PAPER_SCHEDULES[name] for name in rng.choice(list(PAPER_SCHEDULES), len(mel))]
        levels = [(schedule, int(rng.integers(1, schedule.levels + 1))) for schedule in schedules]
        clean = self.networks.statistics.normalise(mel)

        def predict(x: Tensor, signal: Tensor, noise: Tensor) -> Tensor:
            return denoiser(x, signal, noise, context, voices.code)

        return {"denoising": paper_loss(predict, clean, levels, torch.randn_like(clean))}
