"""The acoustic model alone: the mel that it expects, and the melody. It costs half of a whole step."""

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, pitch_input, to_scale
from voicegrad_hub.networks.speakers import Conditioning

from ..corpus.batches import TrainingData
from ..stages import AcousticStage
from .base import Batch, Objective
from .corruption import unsure
from .examples import Examples

_PAUSE = -2.6  # a log10 mel's peak, under which a frame is no speech


def speech_weight(mel: Tensor) -> Tensor:
    """From 0 in a pause to 1 in speech, (..., frames, 1), for a log10 mel."""
    return (mel.amax(-1, keepdim=True) - _PAUSE).clamp(0, 1)


class EncoderLosses(Objective[Batch]):
    """A batch's first rows have content and pitch, and the next have content alone."""

    stage: AcousticStage

    def __init__(self, networks: Networks, data: TrainingData, stage: AcousticStage, without_content: float) -> None:
        super().__init__(networks, data, stage)
        self.acoustic = networks.acoustic
        self.with_content = max(stage.batch - round(stage.batch * without_content), 1)
        self.with_pitch = max(self.with_content - round(stage.batch * stage.without_pitch), 0)

    def parts(self) -> dict[str, nn.Module]:
        return {
            "score": self.networks.score,
            **({"reference": self.networks.reference} if self.networks.reference else {}),
        }

    def examples(self, rng: Generator) -> Examples:
        """A background speaker's own melody can be learned only where a reference tells it."""
        stage, by_ear = self.stage, self.networks.reference is not None
        shares = [1 if row < self.with_pitch else 0.4 * by_ear for row in range(stage.batch)]
        crops = [self.data.draw(rng, stage.frames, stage.background * share) for share in shares]
        return Examples.of(crops, self.networks, self.data, rng, stage.revoiced)

    def inputs(self, examples: Examples, rng: Generator, step: int) -> tuple[Conditioning, Tensor, Tensor]:
        """Every row's voice, and the content and `pitch_input` of those that have content."""
        # Now and then the voice is withheld, which teaches the average speaker that guidance moves away from.
        known = torch.tensor(rng.random((self.stage.batch, 1)) > 0.03, device=self.device)
        voice = examples.speakers.voice(self.networks, step >= self.stage.sessions_from, known=known)
        return voice, *self.heard(examples)

    def heard(self, examples: Examples) -> tuple[Tensor, Tensor]:
        rows = slice(self.with_content)
        pitch = pitch_input(Pitch(examples.f0[rows], unsure(examples.voicing[rows])))
        pitch[self.with_pitch :] = 0
        kept = (torch.rand_like(examples.content[rows, :1]) > 0.1) / 0.9
        return examples.content[rows] * kept, pitch

    def encoder_losses(self, examples: Examples, centre: Tensor, melody: Pitch) -> dict[str, Tensor]:
        error = centre - self.networks.statistics.normalise(examples.mel)
        losses = {"centre": 3 * error.abs().mean()}
        if self.stage.envelope:  # most of a band's error is noise that nothing could foresee, and the words are not
            speech = speech_weight(examples.mel)
            losses["envelope"] = 3 * self.stage.envelope * (F.avg_pool1d(error, 6, 2).abs() * speech).mean()
        if self.with_pitch < self.with_content:
            rows = slice(self.with_pitch, self.with_content)
            voicing = examples.voicing[rows]
            spoken = voicing.new_tensor([[crop.clip.manner == "spoken"] for crop in examples.speakers.crops[rows]])
            off = (to_scale(melody.f0[rows]) - to_scale(examples.f0[rows])).abs() * spoken
            losses["melody"] = 3 * (off * (0.1 + voicing)).mean() + 0.2 * F.mse_loss(melody.voicing[rows], voicing)
        return losses


class EncoderObjective(EncoderLosses[Examples]):
    def __init__(self, networks: Networks, data: TrainingData, stage: AcousticStage) -> None:
        super().__init__(networks, data, stage, without_content=0)

    def draw(self, rng: Generator) -> Examples:
        return self.examples(rng)

    def losses(self, batch: Examples, rng: Generator, step: int) -> dict[str, Tensor]:
        _, centre, melody = self.acoustic(*self.inputs(batch, rng, step))
        return self.encoder_losses(batch, centre, melody)
