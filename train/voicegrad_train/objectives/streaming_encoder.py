"""The streaming encoder learns the acoustic model's reading of Whisper's features, the pitch, and what is speech."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import HOP, Samples, log_mel
from voicegrad_hub.networks.models import OurNetworks
from voicegrad_hub.networks.streaming_encoder import LOOKAHEAD, Sound, sound

from ..data import augment
from ..data.batches import Crop, TrainingData, stack
from ..data.microphone import picked_up
from ..data.music import some_music
from ..stages import ListenerStage
from .base import Batch, Objective
from .pitch import pitch_losses

_LEAD = 96  # frames before an example that only its running means hear
_EMPTY = 0.05  # the share of the examples in which nobody speaks
_SPEECH = -1.9  # a log10 mel's peak, over which a frame is speech


class Overheard(NamedTuple):
    """Some sound, and the truth about each of its frames. Each is (batch, frames, ...)."""

    timbre: Tensor
    harmonics: Tensor
    content: Tensor
    f0: Tensor
    voicing: Tensor
    speech: Tensor
    known: Tensor  # 0 where there is no recording, and so no content
    mel: Tensor  # of the speech alone


def late(x: Tensor, frames: int) -> Tensor:
    """The frames of the truth that an output which is `frames` late answers for, from its own frame `frames` on."""
    return x[:, : x.shape[1] - frames]


class StreamObjective(Objective[Batch]):
    """What both of the stream's stages hear."""

    stage: ListenerStage
    networks: OurNetworks

    def __init__(self, networks: OurNetworks, data: TrainingData, stage: ListenerStage) -> None:
        super().__init__(networks, data, stage)
        assert networks.streaming_encoder
        self.encoder, self.teacher = networks.streaming_encoder, networks.acoustic

    def overhear(self, rng: Generator) -> Overheard:
        stage = self.stage
        rows = [self._example(self.data.draw(rng, stage.frames, stage.background), rng) for _ in range(stage.batch)]
        return Overheard(*stack(rows, self.device))

    def _behind(self, frames: int, alone: bool, rng: Generator) -> Samples | None:
        """Music, or others who talk at once. There are more if they are `alone`, where one would be the voice."""
        chatter, music = self.stage.chatter, self.stage.music
        if not chatter + music or (kind := rng.random()) >= chatter + music:
            return None
        if kind >= chatter:
            return some_music(self.data.waves.music, frames * HOP, rng)
        crops = [self.data.draw(rng, frames, self.stage.background) for _ in range(rng.integers(2 + 2 * alone, 7))]
        return torch.stack([crop.load(["wave"])[0] for crop in crops]).sum(0).numpy().ravel()

    def _example(self, crop: Crop, rng: Generator) -> list[Tensor]:
        """The crop is heard at another speed, after what came before it. A clip's start is also a stream's."""
        frames, speed = self.stage.frames, float(np.exp(rng.normal(0, 0.09)))
        first = max(crop.start - int(_LEAD * speed), 0)
        lead = int((crop.start - first) / speed)
        wait = 0 if crop.start or rng.random() < 0.6 else int(rng.integers(frames // 3))
        at = torch.arange(lead - wait, lead - wait + frames) * speed
        wave, mel, f0, voicing = crop.clip.load(["wave", "mel", "f0", "voicing"], first, first + int(at[-1]) + 3)
        known = (at >= 0) & (at <= len(f0) - 1) & bool(rng.random() >= _EMPTY)
        below, share = at.long().clamp(0, len(f0) - 1), at % 1
        above = (below + 1).clamp_max(len(f0) - 1)
        (content,) = crop.clip.load(["content0"], first + int(below[0]), first + int(above[-1]) + 1)
        content = content[below - below[0]].lerp(content[above - below[0]], share[:, None])
        f0, voicing, peak = (curve[below].lerp(curve[above], share) for curve in (f0, voicing, mel.amax(-1)))
        voicing = voicing * known
        near_a_vowel = F.max_pool1d(voicing[None], 31, 1, 15)[0] > 0.7
        speech = (peak > _SPEECH) & known & (near_a_vowel | (crop.clip.manner == "whispered"))

        spoken = augment.change_speed(wave.numpy().ravel(), speed) * np.float32(known.any())
        spoken = np.pad(spoken, (wait * HOP, (lead + frames) * HOP))[: (lead + frames) * HOP]
        behind = self._behind(lead + frames, not known.any(), rng)
        heard = sound(torch.from_numpy(picked_up(spoken, rng, self.data.places, behind))[None], {})
        clean = torch.from_numpy(spoken[lead * HOP :])
        truth = content, f0 * speed, voicing, speech.float(), known.float(), log_mel(clean)[:frames]
        return [*(part[0, lead:] for part in heard), *truth]


class StreamingEncoderObjective(StreamObjective[Overheard]):
    def parts(self) -> dict[str, nn.Module]:
        return {"streaming_encoder": self.encoder}

    def imitate(self) -> None:
        self.encoder.imitate(self.networks.tracker)

    def draw(self, rng: Generator) -> Overheard:
        return self.overhear(rng)

    def losses(self, batch: Overheard, rng: Generator, step: int) -> dict[str, Tensor]:
        heard = self.encoder(Sound(batch.timbre, batch.harmonics), {})
        with torch.no_grad():
            wanted = self.teacher.inlets(batch.content).float()
        content, classes, voiced, speech = (part[:, LOOKAHEAD:] for part in heard)
        target, f0, voicing, spoken, known = (late(part, LOOKAHEAD) for part in (wanted, *batch[3:7]))
        weight = known * (0.3 + 0.7 * F.max_pool1d(spoken, 7, 1, 3))
        error = (content - target).square().mean(-1) / wanted.var((0, 1)).mean()
        losses = {"content": 4 * (error * weight).sum() / weight.sum().clamp_min(1)}
        losses |= pitch_losses(classes, voiced, f0, voicing)
        losses["pitch"] = 0.3 * losses["pitch"]
        return losses | {"speech": 0.5 * F.binary_cross_entropy_with_logits(speech, spoken)}
