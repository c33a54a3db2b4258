"""The acoustic model learns from its own conversions.

No offered voice has ever said most languages' sounds, so rebuilding clips cannot teach it to. The voices' codes, scales
and shifts stay as they are, because a stream's networks take them too.
"""

import copy
from typing import NamedTuple

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.conversion.postfilter import postfilter
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, pitch_input

from ..corpus.batches import TrainingData, stack
from ..stages import ConversionStage
from .acoustic import EncoderLosses
from .corruption import moved_into
from .examples import Examples, Speakers
from .perceptual import PerceptualLosses, Targets, articulation

_FROM_THE_CROWD = 0.95  # of the sources
_FREE = 0.85  # the share of a change in articulation that is not held against the network
_PAUSE = -2.4  # a log10 mel's peak, under which a frame is no speech


class ConversionBatch(NamedTuple):
    examples: Examples
    sources: list[Tensor]  # content, F0, voicing, waveform and mel
    targets: Speakers


class ConversionObjective(EncoderLosses[ConversionBatch]):
    """Beside the conversions, a batch of clips is rebuilt as in an `encoder` stage."""

    stage: ConversionStage

    def __init__(
        self, networks: Networks, data: TrainingData, stage: ConversionStage, perceptual: PerceptualLosses
    ) -> None:
        super().__init__(networks, data, stage, without_content=0)
        self.perceptual, self.spoken = perceptual, data.where(lambda clip: clip.manner == "spoken")
        self.targets = Targets(self.spoken)
        self.before = copy.deepcopy(self.acoustic).requires_grad_(False)

    def parts(self) -> dict[str, nn.Module]:
        return {"score": self.networks.score}

    def draw(self, rng: Generator) -> ConversionBatch:
        frames, count = self.stage.frames, self.stage.conversions
        sources = [self.spoken.draw(rng, frames, _FROM_THE_CROWD) for _ in range(count)]
        targets = [self.targets.draw(rng, frames) for _ in range(count)]
        return ConversionBatch(
            self.examples(rng),
            stack([crop.load(["content0", "f0", "voicing", "wave", "mel"]) for crop in sources], self.device),
            Speakers.of(targets, self.networks, self.spoken, rng),
        )

    def losses(self, batch: ConversionBatch, rng: Generator, step: int) -> dict[str, Tensor]:
        with torch.no_grad():
            own, voice = (each.voice(self.networks, refined=True) for each in (batch.examples.speakers, batch.targets))
        _, centre, melody = self.acoustic(own, *self.heard(batch.examples))
        losses = self.encoder_losses(batch.examples, centre, melody)

        content, f0, voicing, wave, source = batch.sources
        f0 = moved_into(f0, batch.targets.median_f0)
        pitch = pitch_input(Pitch(f0, voicing))
        centre, before = (each(voice, content, pitch).mel for each in (self.acoustic, self.before))
        speech = F.max_pool1d(voicing, 21, 1, 10) * (source.amax(-1) - _PAUSE).clamp(0, 1)
        drift = (centre - before) * self.networks.statistics.std
        losses["drift"] = self.stage.drift_weight * (drift - _FREE * articulation(drift, speech)).abs().mean()
        mel = torch.stack([postfilter(each) for each in self.networks.statistics.restore(centre)])
        return losses | self.perceptual.losses(mel, f0, wave.flatten(1), speech, batch.targets.crops)
