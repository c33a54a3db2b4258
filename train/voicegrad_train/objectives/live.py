"""The whole live converter learns from the offline one, which can say any clip in any voice."""

import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks import streaming_decoder as decoder
from voicegrad_hub.networks import streaming_encoder as encoder
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, pitch_input

from ..corpus.batches import TrainingData
from ..stages import LiveStage
from .corruption import moved_into
from .perceptual import PerceptualLosses
from .streaming_decoder import LATENESS, LiveBatch, StreamingDecoderLosses, mel_loss
from .streaming_encoder import late


class LiveObjective(StreamingDecoderLosses):
    stage: LiveStage

    def __init__(
        self, networks: Networks, data: TrainingData, stage: LiveStage, perceptual: PerceptualLosses | None = None
    ) -> None:
        super().__init__(networks, data, stage)
        self.perceptual = perceptual

    def parts(self) -> dict[str, nn.Module]:
        return {"listener": self.listener, "talker": self.talker}

    def losses(self, batch: LiveBatch, rng: Generator, step: int) -> dict[str, Tensor]:
        sources, statistics = batch.sources, self.networks.statistics
        heard, wanted, losses = self.listen(sources)
        losses["content"] = 0.4 * losses["content"]
        f0 = moved_into(sources.f0, batch.targets.median_f0)
        with torch.no_grad():
            voice = self.voice(batch)
            hidden, mel = self.offline(voice, wanted, pitch_input(Pitch(f0, sources.voicing)))
            mel = statistics.normalise(self.with_lent_formants(mel, batch))

        # From here on the encoder's lateness is taken out, and the decoder's is left.
        own, weight = slice(encoder.LOOKAHEAD, None), self.weight(sources)
        pitch = pitch_input(Pitch(late(f0, encoder.LOOKAHEAD), heard.voicing[:, own].detach().sigmoid()))
        said = self.talker(heard.content[:, own], pitch, voice, {})
        our_hidden, our_mel = (part[:, decoder.LOOKAHEAD :] for part in said)
        our_mel = self.talker.diction(statistics.restore(our_mel), self.source(batch), our_hidden, {})
        our_mel = statistics.normalise(our_mel)
        losses["mel"] = mel_loss((our_mel - late(mel, LATENESS)) * weight)
        losses["hidden"] = ((our_hidden - late(hidden, LATENESS)).square() * weight).mean()

        mel, f0 = statistics.restore(our_mel), late(f0, LATENESS)
        if self.perceptual:
            rows = slice(self.stage.conversions)
            wave, speech = late(sources.wave[rows], LATENESS).flatten(1), late(sources.speech[rows], LATENESS)
            losses |= self.perceptual.losses(mel[rows], f0[rows], wave, speech, batch.targets.crops[rows])
        return losses | {"controls": self.controls_loss(mel, f0)}
