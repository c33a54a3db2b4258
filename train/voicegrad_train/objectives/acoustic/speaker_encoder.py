"""A network that tells speakers apart. Later stages ask it whom a conversion sounds like; it is never shipped."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import N_MELS, cosines
from voicegrad_hub.networks.acoustic.pitch import MEL_CENTRE
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.layers.convnext import Stack
from voicegrad_hub.support.errors import VoiceGradError

from ...corpus.batches import Pool, TrainingData, spoken, stack
from ...recipe import Stage
from ..base import Objective

PREFIX = "discriminators.speaker."  # of its weights' names in a run
_WIDTH, _PRINT = 192, 128
_FLOOR, _PAUSE = -4.5, -2.4  # log10: the least that it hears, and the peak of a frame that hardly counts
_SHARPNESS = 15  # logits in a cosine of 1
_COLOURS = 5  # cosines across the bands, which make up a microphone


class SpeakerEncoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inlet = nn.Linear(N_MELS, _WIDTH)
        self.stack = Stack(_WIDTH, 3, kernel=5)
        self.expand = nn.Linear(_WIDTH, 2 * _WIDTH)
        self.outlet = nn.Linear(2 * _WIDTH, _PRINT)

    def forward(self, mel: Tensor) -> Tensor:
        """A log10 (batch, frames, N_MELS) to voice prints of length 1."""
        mel = mel[:, ::2].clamp_min(_FLOOR)
        weight = (mel.detach().amax(-1, keepdim=True) - _PAUSE).clamp(0.05, 1)
        hidden = F.gelu(self.expand(self.stack(self.inlet(1.5 * (mel + MEL_CENTRE)))))
        return F.normalize(self.outlet((hidden * weight).sum(1) / weight.sum(1)).float(), dim=-1)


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
        first, second = self.encoder(batch + microphone + grain).chunk(2)
        logits, own = _SHARPNESS * first @ second.T, torch.arange(len(first), device=self.device)
        return {"speaker": (F.cross_entropy(logits, own) + F.cross_entropy(logits.T, own)) / 2}
