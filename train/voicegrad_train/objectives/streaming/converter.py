"""The whole live converter learns from the offline one, which can say any clip in any voice."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.conversion.postfilter import postfilter
from voicegrad_hub.networks.acoustic.pitch import Pitch, pitch_input
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.streaming import decoder, encoder
from voicegrad_hub.networks.streaming.encoder import Sound
from voicegrad_hub.networks.streaming.formant_bypass import formants, in_the_voices_throat, movement

from ...corpus.batches import TrainingData
from ...stages import LiveStage
from ..acoustic.corruption import moved_into
from ..acoustic.examples import Speakers
from ..acoustic.perceptual import PerceptualLosses, Targets
from .encoder import Overheard, StreamingEncoderLosses, late

_STRAY = 0.06  # how far a learned voice's scales and shifts lie from those of its code
_VOCODED = 0.3  # the share of a batch that the vocoder's twin learns from


class LiveBatch(NamedTuple):
    sources: Overheard
    targets: Speakers


class LiveObjective(StreamingEncoderLosses[LiveBatch]):
    stage: LiveStage

    def __init__(
        self, networks: Networks, data: TrainingData, stage: LiveStage, perceptual: PerceptualLosses | None = None
    ) -> None:
        super().__init__(networks, data, stage)
        assert networks.talker
        self.talker, self.perceptual, self.targets = networks.talker, perceptual, Targets(data)

    def parts(self) -> dict[str, nn.Module]:
        return {"listener": self.listener, "talker": self.talker}

    def imitate(self) -> None:
        self.talker.imitate(self.teacher, self.networks.vocoder)

    def draw(self, rng: Generator) -> LiveBatch:
        targets = [self.targets.draw(rng, self.stage.frames) for _ in range(self.stage.batch)]
        return LiveBatch(self.overhear(rng), Speakers.of(targets, self.networks, self.data, rng))

    def losses(self, batch: LiveBatch, rng: Generator, step: int) -> dict[str, Tensor]:
        sources, teacher, statistics = batch.sources, self.teacher, self.networks.statistics
        heard, wanted, losses = self.listen(sources)
        losses["content"] = 0.4 * losses["content"]
        f0 = moved_into(sources.f0, batch.targets.median_f0)
        with torch.no_grad():
            voice = batch.targets.voice(self.networks, refined=True)
            if voice.readout is not None:
                voice.style[batch.targets.heard] += _STRAY * torch.randn_like(voice.style[batch.targets.heard])
            pitch = pitch_input(Pitch(f0, sources.voicing))
            hidden, centre, _ = teacher.from_inlets(voice, wanted + teacher.pitch_inlet(pitch), pitch)
            mel = torch.stack([postfilter(each) for each in statistics.restore(centre)])
            rise = batch.targets.median_f0 / sources.f0.median(1).values
            lent = formants(movement(in_the_voices_throat(sources.mel, rise) - mel, {}))
            mel = statistics.normalise(mel + self.stage.lent * F.avg_pool1d(sources.speech, 5, 1, 2)[..., None] * lent)

        # From here on the encoder's lateness is taken out, and the decoder's is left.
        own = slice(encoder.LOOKAHEAD, None)
        f0 = late(f0, encoder.LOOKAHEAD)
        pitch = pitch_input(Pitch(f0, heard.voicing[:, own].detach().sigmoid()))
        said = self.talker(heard.content[:, own], pitch, voice, {})
        our_hidden, our_mel = (part[:, decoder.LOOKAHEAD :] for part in said)
        lateness = encoder.LOOKAHEAD + decoder.LOOKAHEAD
        weight = late(sources.known * (0.4 + 0.6 * F.max_pool1d(sources.speech, 7, 1, 3)), lateness)[..., None]
        weight = weight / weight.mean().clamp_min(0.1)
        source = in_the_voices_throat(Sound(sources.timbre, sources.harmonics).mel[:, 1 : 1 - lateness], rise)
        our_mel = statistics.normalise(self.talker.diction(statistics.restore(our_mel), source, our_hidden, {}))
        error = (our_mel - late(mel, lateness)) * weight
        losses["mel"] = 4 * (error.abs().mean() + F.avg_pool1d(error, 6, 2).abs().mean())
        losses["hidden"] = ((our_hidden - late(hidden, lateness)).square() * weight).mean()

        mel, f0 = statistics.restore(our_mel), late(f0, decoder.LOOKAHEAD)
        if self.perceptual:
            rows = slice(self.stage.conversions)
            wave, speech = late(sources.wave[rows], lateness).flatten(1), late(sources.speech[rows], lateness)
            losses |= self.perceptual.losses(mel[rows], f0[rows], wave, speech, batch.targets.crops[rows])

        rows = slice(max(round(_VOCODED * len(f0)), 1))
        mel, f0 = mel[rows].detach(), f0[rows]
        with torch.no_grad():
            controls = self.networks.vocoder.controls(mel, f0)
        losses["controls"] = 2 * F.l1_loss(self.talker.controls(mel, f0, {})[:, 2:], late(controls, 2))
        return losses
