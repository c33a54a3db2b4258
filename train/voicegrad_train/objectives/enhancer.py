"""The mel enhancer learns to take a room's echo and noise out of a mel, and to leave a clean one as it is."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import MEL_FLOOR, Samples, log_mel
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.networks.models import OurNetworks

from ..data import augment
from ..data.batches import Crop
from ..data.places import convolve, mix
from .base import Objective

_UNTOUCHED = 0.2  # the share of the examples that are in no room
_CANDIDATES = 3  # crops, of which the cleanest is taken: many of the crowd have a room of their own


def _depth(crop: Crop) -> float:
    """How far the sound usually falls within 80 ms, which echo and noise both limit."""
    level = crop.load(["mel"])[0].clamp_min(MEL_FLOOR)[:, 10:60].mean(-1)
    return float((level[:-5] - level[5:]).quantile(0.92))


class MelEnhancerObjective(Objective[Tensor]):
    """A microphone's colour is part of a voice, so both mels of a pair have the same."""

    networks: OurNetworks

    def parts(self) -> dict[str, nn.Module]:
        assert self.networks.enhancer
        return {"enhancer": self.networks.enhancer}

    def _in_a_place(self, wave: Samples, rng: Generator) -> Samples:
        places, dry = self.data.places, rng.random() < 0.15
        if not dry and places and places.rooms and rng.random() < 0.8:
            wave = convolve(wave, places.some_room(rng))
        elif not dry:
            wave = augment.reverberate(wave, rng, rng.uniform(0.2, 1.5), rng.uniform(-12, 8))
        if places and places.noises and rng.random() < 0.75:
            wave = mix(wave, places.some_noise(rng, len(wave)), rng.uniform(6, 22))
        if dry or rng.random() < 0.35:
            wave = augment.add_noise(wave, rng, rng.uniform(10, 35), rng.uniform(0, 6))
        return standardise(wave)

    def _pair(self, rng: Generator) -> np.ndarray:
        stage = self.stage
        crop = max((self.data.draw(rng, stage.frames, stage.background) for _ in range(_CANDIDATES)), key=_depth)
        wave = crop.load(["wave"])[0].numpy().ravel()
        wave = np.resize(augment.change_speed(wave, float(np.exp(rng.normal(0, 0.06)))), len(wave))
        clean = standardise(augment.equalise(wave, rng) if rng.random() < 0.25 else wave)
        return np.stack([clean if rng.random() < _UNTOUCHED else self._in_a_place(clean, rng), clean])

    def draw(self, rng: Generator) -> Tensor:
        """(2, batch, frames, N_MELS): what is heard, and the speech alone."""
        mels = [log_mel(torch.from_numpy(self._pair(rng))) for _ in range(self.stage.batch)]
        return torch.stack(mels, dim=1).clamp_min(MEL_FLOOR).to(self.device)

    def losses(self, batch: Tensor, rng: Generator, step: int) -> dict[str, Tensor]:
        """A voice is learned from what holds over many frames, so the mean error counts again."""
        heard, clean = batch
        error = self.parts()["enhancer"](heard) - clean
        weight = (clean.amax(-1, keepdim=True) + 2.6).clamp(0.2, 1)  # pauses count for little
        return {
            "bands": 3 * (error * weight).abs().mean(),
            "envelope": 3 * F.avg_pool1d(error * weight, 6, 2).abs().mean(),
            "colour": 3 * (error * weight).mean(1).abs().mean(),
        }
