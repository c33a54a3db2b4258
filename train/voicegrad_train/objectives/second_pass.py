"""The acoustic model learns in one pass what a second would change.

A conversion of a conversion has lost more of the source's voice, but costs twice the time, and some words.

The teacher is the model itself, with the same voices and nearly the same hidden frames. So all that was fitted to it
still fits: the voices' readouts, the denoiser and the stream.
"""

import copy
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import liftered
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, pitch_input
from voicegrad_hub.support.errors import VoiceGradError

from ..corpus.batches import TrainingData, stack
from ..stages import Stage
from .acoustic import speech_weight
from .base import Objective
from .corruption import moved_into
from .examples import Speakers
from .perceptual import Targets

_MEL_WEIGHT, _HIDDEN_WEIGHT = 30, 3
_PAUSE_WEIGHT = 0.1
# The cepstral orders that tell vowels apart. Changed in full, they cost words in languages that the model hasn't heard.
_VOWELS, _VOWELS_SHARE = range(2, 13), 0.4
_GAIN = 2.5  # of the others, since a second pass too leaves much of the source


def wanted_change(change: Tensor) -> Tensor:
    """What to learn of a second pass's change to a log10 mel."""
    return _GAIN * change + (_VOWELS_SHARE - _GAIN) * liftered(change, _VOWELS)


class SecondPassBatch(NamedTuple):
    sources: list[Tensor]  # content, F0, voicing and mel, and the content of a clean copy
    targets: Speakers


class SecondPassObjective(Objective[SecondPassBatch]):
    """`data` is `with_clean_copies`."""

    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data.where(lambda clip: clip.manner == "spoken"), stage)
        self.sources, self.targets = data.where(lambda clip: bool(clip.revoiced)).background_pool, Targets(self.data)
        if not self.sources.clips:
            raise VoiceGradError("A second_pass stage needs speakers in data.background or data.crowd.")
        self.teacher = copy.deepcopy(networks.acoustic).requires_grad_(False)
        networks.score.requires_grad_(False)
        for name, weight in networks.acoustic.named_parameters():
            # The taps are in the `signature`, so a voice that the teacher learned is still accepted.
            weight.requires_grad_(not name.startswith("outlet.") and not name.endswith(".taps"))

    def parts(self) -> dict[str, nn.Module]:
        return {"score": self.networks.score}

    def draw(self, rng: Generator) -> SecondPassBatch:
        frames, rows = self.stage.frames, range(self.stage.batch)
        crops = [self.sources.draw(rng, frames) for _ in rows]
        sources = [crop.load_plain() + crop.load(["f0", "voicing", "mel"]) + crop.load_revoiced() for crop in crops]
        targets = [self.targets.draw(rng, frames) for _ in rows]
        return SecondPassBatch(stack(sources, self.device), Speakers.of(targets, self.networks, self.data, rng))

    def losses(self, batch: SecondPassBatch, rng: Generator, step: int) -> dict[str, Tensor]:
        content, f0, voicing, source, copied = batch.sources
        with torch.no_grad():
            voice = batch.targets.voice(self.networks, refined=True)
            pitch = pitch_input(Pitch(moved_into(f0, batch.targets.median_f0), voicing))
            words = self.teacher.content_width  # the last layer holds little of the voice, so it stays the source's
            again = torch.cat([content[..., :words], copied[..., words:]], dim=-1)
            once, twice = (self.teacher(voice, each, pitch) for each in (content, again))
        made, std = self.networks.acoustic(voice, content, pitch), self.networks.statistics.std
        error = (made.mel - once.mel) * std - wanted_change((twice.mel - once.mel) * std)
        weight = speech_weight(source).clamp_min(_PAUSE_WEIGHT)
        return {
            "mel": _MEL_WEIGHT * (error.square() * weight).mean(),
            "hidden": _HIDDEN_WEIGHT * ((made.hidden - once.hidden).square() * weight).mean(),
        }
