"""The diarizer learns to tell people apart from a word or two, in one room too.

A batch is one conversation of very short turns, three by each speaker. Each turn must pick out its speaker's other
two: the angular prototypical loss (Chung et al., 2020).
"""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import HOP, Samples
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.networks.speaker import STRIDE

from ..data import augment
from ..data.places import convolve, mix
from ..data.waves import Recordings, cut
from .base import Objective

_TURNS = 3
_SPEEDS = (0.88, 1.0, 1.0, 1.13)  # at another speed, a speaker is somebody else
_RAISED, _OTHER_MICROPHONE = 0.07, 0.15  # shares of the turns
_SHARPNESS, _MARGIN = 20, 0.1  # logits in a cosine of 1; and the cosine by which the right speaker must win
_STEP = STRIDE * HOP  # samples


def prototypical_loss(sums: Tensor) -> Tensor:
    """Of unnormalised embeddings, (speakers, turns, width)."""
    turns, others = F.normalize(sums, dim=-1), F.normalize(sums.sum(1, keepdim=True) - sums, dim=-1)
    cosines = (
        torch.einsum("stw,otw->sot", turns, others) - _MARGIN * torch.eye(len(sums), device=sums.device)[..., None]
    )
    own = torch.arange(len(sums), device=sums.device)[:, None].expand(-1, sums.shape[1])
    return F.cross_entropy(_SHARPNESS * cosines.float(), own)


class DiarizerObjective(Objective[tuple[Tensor, Tensor]]):
    """The stage's `batch` counts speakers, and its `frames` are those of an average turn."""

    def parts(self) -> dict[str, nn.Module]:
        assert self.networks.diarizer
        return {"diarizer": self.networks.diarizer}

    def _turn(self, speaker: Recordings, number: int, steps: int, speed: float, rng: Generator) -> Samples:
        """Each is from another part of a clip, so that a speaker with only one is not known by the words."""
        part, raised = np.array_split(speaker.some(rng), _TURNS)[number], rng.random() < _RAISED
        crops = (cut(part, round(steps * _STEP * speed * (1 + raised)) + 2, rng) for _ in range(3))
        wave = max(crops, key=lambda crop: float(crop @ crop)) + np.float32(1e-6)  # the loudest has least pause
        wave = augment.change_speed(augment.raise_voice(wave, rng) if raised else wave, speed)
        wave = np.resize(wave, steps * _STEP)
        return augment.equalise(wave, rng) if rng.random() < _OTHER_MICROPHONE else wave

    def _in_one_place(self, wave: Samples, rng: Generator) -> Samples:
        places = self.data.places
        if rng.random() < 0.4:
            wave = augment.equalise(wave, rng)
        if rng.random() < 0.12:
            wave = augment.band_limit(wave, 300, 3400)
        if places and places.rooms and rng.random() < 0.3:
            wave = convolve(wave, places.some_room(rng)[: 16 * HOP])
        if places and places.noises and rng.random() < 0.3:
            wave = mix(wave, places.some_noise(rng, len(wave)), rng.uniform(10, 30))
        if rng.random() < 0.5:  # it hides each recording's own floor, which would tell its speaker
            wave = augment.add_noise(wave, rng, rng.uniform(20, 40), rng.uniform(0, 6))
        return standardise(wave)

    def draw(self, rng: Generator) -> tuple[Tensor, Tensor]:
        """The samples; and the turn of each of the diarizer's frames, numbered by speaker."""
        speakers = self.data.waves.speakers
        shares = np.sqrt([len(speaker.files) for speaker in speakers])
        chosen = rng.choice(len(speakers), min(self.stage.batch, len(speakers)), False, shares / shares.sum())
        speeds, order = rng.choice(_SPEEDS, len(chosen)), rng.permutation(_TURNS * len(chosen))
        lengths = np.round(rng.uniform(0.4, 1.6, len(order)) * self.stage.frames / STRIDE).astype(int)
        turns = [
            self._turn(speakers[chosen[turn // _TURNS]], turn % _TURNS, steps, speeds[turn // _TURNS], rng)
            for turn, steps in zip(order, lengths, strict=True)
        ]
        wave = np.concatenate([standardise(turn) * np.float32(10 ** rng.normal(0, 0.15)) for turn in turns])
        tensors = torch.from_numpy(self._in_one_place(wave, rng)[:-1]), torch.from_numpy(order.repeat(lengths))
        return tensors[0].float().to(self.device), tensors[1].to(self.device)

    def losses(self, batch: tuple[Tensor, Tensor], rng: Generator, step: int) -> dict[str, Tensor]:
        wave, turn = batch
        frames = self.parts()["diarizer"](wave)
        sums = frames.new_zeros(int(turn.max()) + 1, frames.shape[1]).index_add(0, turn, frames)
        return {"speaker": prototypical_loss(sums.unflatten(0, (-1, _TURNS)))}
