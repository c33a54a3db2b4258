"""The streaming decoder learns to be the acoustic model, on what the streaming encoder has heard.

Asked for the mel of the true content, as in a `live` stage, it hedges against the encoder's mistakes, and that average
sounds like nobody. So here only the formant bypass, which sees the source, is asked for that.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.conversion.postfilter import postfilter
from voicegrad_hub.networks import streaming_decoder as decoder
from voicegrad_hub.networks import streaming_encoder as encoder
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, pitch_input
from voicegrad_hub.networks.speakers import Conditioning
from voicegrad_hub.networks.streaming_decoder import formants, in_the_voices_throat, movement
from voicegrad_hub.networks.streaming_encoder import Sound

from ..corpus.batches import TrainingData
from ..stages import TalkerStage
from .corruption import moved_into
from .examples import Speakers
from .perceptual import Targets
from .streaming_encoder import Overheard, StreamingEncoderLosses, late

LATENESS = encoder.LOOKAHEAD + decoder.LOOKAHEAD  # frames
_STRAY = 0.06  # how far a learned voice's scales and shifts lie from those of its code
_VOCODED = 0.3  # the share of a batch that the vocoder's twin learns from


class LiveBatch(NamedTuple):
    sources: Overheard
    targets: Speakers

    @property
    def rise(self) -> Tensor:
        """Each target's pitch over its source's."""
        return self.targets.median_f0 / self.sources.f0.median(1).values


def mel_loss(error: Tensor) -> Tensor:
    return 4 * (error.abs().mean() + F.avg_pool1d(error, 6, 2).abs().mean())


class StreamingDecoderLosses(StreamingEncoderLosses[LiveBatch]):
    stage: TalkerStage

    def __init__(self, networks: Networks, data: TrainingData, stage: TalkerStage) -> None:
        super().__init__(networks, data, stage)
        assert networks.talker
        self.talker, self.targets = networks.talker, Targets(data)

    def imitate(self) -> None:
        self.talker.imitate(self.teacher, self.networks.vocoder)

    def draw(self, rng: Generator) -> LiveBatch:
        targets = [self.targets.draw(rng, self.stage.frames) for _ in range(self.stage.batch)]
        return LiveBatch(self.overhear(rng), Speakers.of(targets, self.networks, self.data, rng))

    def voice(self, batch: LiveBatch) -> Conditioning:
        voice = batch.targets.voice(self.networks, refined=True)
        if voice.readout is not None:
            voice.style[batch.targets.heard] += _STRAY * torch.randn_like(voice.style[batch.targets.heard])
        return voice

    def offline(self, voice: Conditioning, content: Tensor, pitch: Tensor) -> tuple[Tensor, Tensor]:
        """The acoustic model's hidden frames, and its log10 mel after the post-filter."""
        hidden, centre, _ = self.teacher.from_inlets(voice, content + self.teacher.pitch_inlet(pitch), pitch)
        return hidden, torch.stack([postfilter(each) for each in self.networks.statistics.restore(centre)])

    def with_lent_formants(self, mel: Tensor, batch: LiveBatch) -> Tensor:
        lent = formants(movement(in_the_voices_throat(batch.sources.mel, batch.rise) - mel, {}))
        return mel + self.stage.lent * F.avg_pool1d(batch.sources.speech, 5, 1, 2)[..., None] * lent

    @staticmethod
    def source(batch: LiveBatch) -> Tensor:
        """What the formant bypass is given."""
        heard = Sound(batch.sources.timbre, batch.sources.harmonics)
        return in_the_voices_throat(heard.mel[:, 1 : 1 - LATENESS], batch.rise)

    @staticmethod
    def weight(sources: Overheard) -> Tensor:
        weight = late(sources.known * (0.4 + 0.6 * F.max_pool1d(sources.speech, 7, 1, 3)), LATENESS)[..., None]
        return weight / weight.mean().clamp_min(0.1)

    def controls_loss(self, mel: Tensor, f0: Tensor) -> Tensor:
        rows = slice(max(round(_VOCODED * len(f0)), 1))
        mel, f0 = mel[rows].detach(), f0[rows]
        with torch.no_grad():
            controls = self.networks.vocoder.controls(mel, f0)
        return 2 * F.l1_loss(self.talker.controls(mel, f0, {})[:, 2:], late(controls, 2))


class StreamingDecoderObjective(StreamingDecoderLosses):
    def parts(self) -> dict[str, nn.Module]:
        return {"talker": self.talker}

    def losses(self, batch: LiveBatch, rng: Generator, step: int) -> dict[str, Tensor]:
        sources = batch.sources
        f0 = moved_into(sources.f0, batch.targets.median_f0)
        with torch.no_grad():
            heard, voice = self.listener(Sound(sources.timbre, sources.harmonics), {}), self.voice(batch)
            content, voicing = (part[:, encoder.LOOKAHEAD :] for part in (heard.content, heard.voicing.sigmoid()))
            pitch = pitch_input(Pitch(late(f0, encoder.LOOKAHEAD), voicing))
            hidden, mel = (late(part, decoder.LOOKAHEAD) for part in self.offline(voice, content, pitch))
            true_content = self.teacher.content_inlets(sources.content).float()
            _, truth = self.offline(voice, true_content, pitch_input(Pitch(f0, sources.voicing)))
            truth = late(self.with_lent_formants(truth, batch), LATENESS)

        statistics, weight = self.networks.statistics, self.weight(sources)
        our_hidden, our_mel = (part[:, decoder.LOOKAHEAD :] for part in self.talker(content, pitch, voice, {}))
        said = self.talker.diction(statistics.restore(our_mel.detach()), self.source(batch), our_hidden.detach(), {})
        return {
            "mel": mel_loss((our_mel - statistics.normalise(mel)) * weight),
            "hidden": 10 * (F.mse_loss(our_hidden, hidden, reduction="none") * weight).mean(),
            "bypass": mel_loss((statistics.normalise(said) - statistics.normalise(truth)) * weight),
            "controls": self.controls_loss(said, late(f0, LATENESS)),
        }
