"""The streaming decoder learns to be the acoustic model, on what the streaming encoder has heard.

Asked for the mel of the true content, it hedges against the encoder's mistakes, and that average sounds like nobody.
So only the formant bypass, which sees the source, is asked for that.
"""

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.formants import postfilter
from voicegrad_hub.networks import streaming_decoder as decoder
from voicegrad_hub.networks import streaming_encoder as encoder
from voicegrad_hub.networks.models import OurNetworks
from voicegrad_hub.networks.pitch import Pitch
from voicegrad_hub.networks.streaming_decoder import formants, in_the_voices_throat, movement
from voicegrad_hub.networks.streaming_encoder import Sound
from voicegrad_hub.networks.voices import Voice

from ..data.batches import TrainingData
from ..stages import TalkerStage
from .acoustic import mel_loss
from .corruption import moved_into
from .streaming_encoder import Overheard, StreamObjective, late

LATENESS = encoder.LOOKAHEAD + decoder.LOOKAHEAD  # frames
_STRANGERS = 0.3  # of the targets; they stand for the voices that will be learned from a clip
_VOCODED = 0.3  # the share of a batch that the vocoder's twin learns from
_MEL_WEIGHT = 4 / 3

Batch = tuple[Overheard, Voice]


class StreamingDecoderObjective(StreamObjective[Batch]):
    stage: TalkerStage

    def __init__(self, networks: OurNetworks, data: TrainingData, stage: TalkerStage) -> None:
        super().__init__(networks, data, stage)
        assert networks.streaming_decoder
        self.decoder = networks.streaming_decoder

    def parts(self) -> dict[str, nn.Module]:
        return {"streaming_decoder": self.decoder}

    def imitate(self) -> None:
        self.decoder.imitate(self.teacher, self.networks.vocoder)

    def draw(self, rng: Generator) -> Batch:
        assert self.data.bank
        anyone = rng.random(self.stage.batch) < _STRANGERS
        targets = [int(rng.integers(len(self.data.speakers if each else self.data.voices))) for each in anyone]
        return self.overhear(rng), self.data.bank.rows(targets).to(self.device)

    def _offline(self, voice: Voice, inlets: Tensor, pitch: Pitch) -> tuple[Tensor, Tensor]:
        """The acoustic model's hidden frames, and its log10 mel after the post-filter."""
        hidden, mel, _ = self.teacher(voice, inlets, pitch)
        return hidden, postfilter(self.networks.statistics.restore(mel))

    def _controls_loss(self, mel: Tensor, f0: Tensor) -> Tensor:
        rows = slice(max(round(_VOCODED * len(f0)), 1))
        mel, f0 = mel[rows].detach(), f0[rows]
        with torch.no_grad():
            controls = self.networks.vocoder.controls(mel, f0)
        return 2 * F.l1_loss(self.decoder.controls(mel, f0, {})[:, 2:], late(controls, 2))

    def losses(self, batch: Batch, rng: Generator, step: int) -> dict[str, Tensor]:
        (sources, voice), statistics = batch, self.networks.statistics
        f0, sound = moved_into(sources.f0, voice.pitch_range[:, 0]), Sound(sources.timbre, sources.harmonics)
        rise = voice.pitch_range[:, 0] / sources.f0.median(1).values
        with torch.no_grad():
            heard, live = self.encoder(sound, {}), self.networks.live_voice(voice)
            inlets, voicing = (part[:, encoder.LOOKAHEAD :] for part in (heard.content, heard.voicing.sigmoid()))
            pitch = Pitch(late(f0, encoder.LOOKAHEAD), voicing)
            hidden, mel = (late(part, decoder.LOOKAHEAD) for part in self._offline(voice, inlets, pitch))
            _, truth = self._offline(voice, self.teacher.inlets(sources.content).float(), Pitch(f0, sources.voicing))
            lent = formants(movement(in_the_voices_throat(sources.mel, rise) - truth, {}))
            truth = late(truth + self.stage.lent * F.avg_pool1d(sources.speech, 5, 1, 2)[..., None] * lent, LATENESS)

        weight = late(sources.known * (0.4 + 0.6 * F.max_pool1d(sources.speech, 7, 1, 3)), LATENESS)[..., None]
        weight = weight / weight.mean().clamp_min(0.1)
        our_hidden, our_mel = (
            x[:, decoder.LOOKAHEAD :] for x in self.decoder(inlets, pitch, live, self.teacher.head, {})
        )
        source = in_the_voices_throat(sound.mel[:, 1 : 1 - LATENESS], rise)
        said = self.decoder.bypass(statistics.restore(our_mel.detach()), source, our_hidden.detach(), {})
        return {
            "mel": _MEL_WEIGHT * mel_loss((our_mel - statistics.normalise(mel)) * weight),
            "hidden": 10 * (F.mse_loss(our_hidden, hidden, reduction="none") * weight).mean(),
            "bypass": _MEL_WEIGHT * mel_loss((statistics.normalise(said) - statistics.normalise(truth)) * weight),
            "controls": self._controls_loss(said, late(f0, LATENESS)),
        }
