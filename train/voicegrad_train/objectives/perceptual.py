"""Losses for real conversions, of anyone's speech into another voice, which have no recording to be compared with.

A conversion is rendered and heard again. The content encoder must hear the source's words in it, and a speaker
encoder of our own the target's voice. Neither is one of the evaluation's judges.
"""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from voicegrad_hub.audio.mel import mel_from_magnitude, power, stft
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.layers import normalise
from voicegrad_hub.networks.speaker import SpeakerEncoder
from voicegrad_hub.networks.streaming_decoder import formants

from ..corpus.batches import Crop, Pool, TrainingData, stack
from ..stages import PerceptualStage

_STRANGERS = 0.2  # of the targets; they stand for the voices that will be learned from a clip
_PRINT_CROPS, _AXIS_CROPS, _FRAMES = 40, 300, 64
_CHOOSINESS = 5  # the power of its steadiness by which an axis is weighted
_PAUSE = 0.03  # a silent frame's weight


class Targets:
    """Draws crops of the speakers to convert into: mostly the voices, each as often as the others."""

    def __init__(self, data: TrainingData) -> None:
        self.data = data
        self.voices = [Pool([clips], speaker) for speaker, clips in enumerate(data.own_sessions())]

    def draw(self, rng: Generator, frames: int) -> Crop:
        if rng.random() < _STRANGERS:
            return self.data.draw(rng, frames, 1)
        return self.voices[rng.integers(len(self.voices))].draw(rng, frames)


def word_axes(apart: Tensor, spread: Tensor) -> Tensor:
    """A (width, width) map that whitens features, and keeps what stays the same from one throat or room to another.

    `spread` holds features of all kinds of speech, and `apart` the differences between two hearings of the same frames.
    """
    noise, total = apart.double().T.cov(), spread.double().T.cov()
    ridge = 0.02 * total.diag().mean() * torch.eye(len(total))
    white = torch.linalg.inv(torch.linalg.cholesky(total + ridge)).T
    unsteady, axes = torch.linalg.eigh(white.T @ (noise + 2 * ridge) @ white)
    return (white @ axes * (1 - unsteady / 2).clamp_min(0) ** _CHOOSINESS).float()


def articulation(mel: Tensor, speech: Tensor) -> Tensor:
    """The formants' movements about their mean over the speech: all of a mel that these losses may change.

    Given the rest, a network lays a fixed ripple over every voice, which pleases the content encoder and no one else.
    """
    weight = speech[..., None] + _PAUSE
    return formants(mel - (mel * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True))


def _hearings(data: TrainingData, rng: Generator) -> list[Tensor]:
    """Two hearings of a voice's crop, and one of anyone's."""
    crop = data.voice_pool.draw(rng, _FRAMES)
    if crop.clip.revoiced and rng.random() < 0.5:
        other = crop.load_revoiced()
    else:
        other = crop.load([f"content{crop.clip.views - 1}"])
    return crop.load(["content0"]) + other + data.draw(rng, _FRAMES, 0.8).load(["content0"])


class PerceptualLosses:
    def __init__(
        self,
        networks: Networks,
        data: TrainingData,
        stage: PerceptualStage,
        content: ContentEncoder,
        speaker: SpeakerEncoder,
    ) -> None:
        self.stage, self.device, rng = stage, networks.pitch_range.device, np.random.default_rng(0)
        self.vocoder = networks.vocoder.requires_grad_(False)
        self.content = content.to(self.device).requires_grad_(False)
        self.speaker = speaker.to(self.device).requires_grad_(False)
        data, width = data.where(lambda clip: clip.manner == "spoken"), content.conv2.out_channels
        one, other, anyone = (
            x.flatten(0, 1)[:, :width] for x in stack([_hearings(data, rng) for _ in range(_AXIS_CROPS)])
        )
        self.axes = word_axes(one - other, anyone).to(self.device)
        self.prints = [
            self._print([pool.draw(rng, 2 * _FRAMES) for _ in range(_PRINT_CROPS)]) for pool in Targets(data).voices
        ]

    def _print(self, crops: list[Crop]) -> Tensor:
        (mels,) = stack([crop.load(["mel"]) for crop in crops], self.device)
        return F.normalize(self.speaker(mels).mean(0), dim=0)

    def _words(self, wave: Tensor, speech: Tensor) -> tuple[Tensor, Tensor]:
        """The last layer's features on the word axes, and each of their frames' weight."""
        *_, last = self.content.depths(self.content.mel(wave))
        last, weight = normalise(last.float()), F.interpolate(speech[:, None], last.shape[1]).mT + _PAUSE
        return (last - (last * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)) @ self.axes, weight[..., 0]

    def losses(self, mel: Tensor, f0: Tensor, source: Tensor, speech: Tensor, targets: list[Crop]) -> dict[str, Tensor]:
        """Of a conversion's log10 mel and F0. `source` is its clean waveform, and `speech` 1 in its spoken frames."""
        made = self.vocoder(mel.detach() + articulation(mel - mel.detach(), speech), f0)
        (heard, weight), (wanted, _) = self._words(made, speech), self._words(source, speech)
        lost = ((1 - F.cosine_similarity(heard, wanted, dim=-1)) * weight).sum() / weight.sum()
        with torch.autocast(self.device.type, enabled=False):
            rendered = mel_from_magnitude((power(stft(made)) + 1e-12).sqrt())
        prints = [
            self.prints[crop.speaker] if crop.speaker < len(self.prints) else self._print([crop]) for crop in targets
        ]
        share = (3 * speech.mean(1)).clamp_max(1)  # a pause sounds like nobody
        unlike = ((1 - (self.speaker(rendered) * torch.stack(prints)).sum(-1)) * share).mean()
        return {"words": self.stage.words_weight * lost, "likeness": self.stage.likeness_weight * unlike}
