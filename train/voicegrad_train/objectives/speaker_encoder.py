"""A speaker encoder that later stages ask whom a conversion sounds like. This one is never shipped."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import cosines
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.speaker import SpeakerEncoder
from voicegrad_hub.support.errors import VoiceGradError

from ..corpus.batches import Pool, TrainingData, spoken, stack
from ..stages import Stage
from .base import Objective

PREFIX = "discriminators.speaker."  # of its weights' names in a run
_SHARPNESS = 15  # logits in a cosine of 1
_COLOURS = 5  # cosines across the bands, which make up a microphone


def matching_loss(embeddings: Tensor) -> Tensor:
    """The two halves of (2 * speakers, width) hold the same speakers, and each row must pick out its twin."""
    first, second = embeddings.chunk(2)
    logits, own = _SHARPNESS * first @ second.T, torch.arange(len(first), device=first.device)
    return (F.cross_entropy(logits, own) + F.cross_entropy(logits.T, own)) / 2


class SpeakerObjective(Objective[Tensor]):
    """A batch has two crops of each of its speakers, and each crop must pick out the other."""

    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data, stage)
        speakers = [said for clips in data.voices + data.background if (said := spoken(clips))]
        if len(speakers) < 2:
            raise VoiceGradError(f"Stage {stage.name!r} learns to tell speakers apart, so it needs at least two.")
        self.pools = [Pool([clips]) for clips in speakers]
        self.shares = np.sqrt([sum(clip.frames for clip in clips) for clips in speakers])
        self.encoder = SpeakerEncoder().to(self.device)

    def parts(self) -> dict[str, nn.Module]:
        return {"discriminators": nn.ModuleDict({"speaker": self.encoder})}

    def draw(self, rng: Generator) -> Tensor:
        count = min(self.stage.batch, len(self.pools))
        chosen = rng.choice(len(self.pools), count, replace=False, p=self.shares / self.shares.sum())
        crops = [self.pools[speaker].draw(rng, self.stage.frames) for speaker in np.tile(chosen, 2)]
        return stack([crop.load(["mel"]) for crop in crops], self.device)[0]

    def losses(self, batch: Tensor, rng: Generator, step: int) -> dict[str, Tensor]:
        microphone = (0.06 * torch.randn(len(batch), 1, _COLOURS) @ torch.from_numpy(cosines(range(_COLOURS)))).to(
            batch
        )
        grain = 0.08 * torch.rand_like(batch[:, :1, :1]) * torch.randn_like(batch)
        return {"speaker": matching_loss(self.encoder(batch + microphone + grain))}
