"""The pitch tracker learns SwiftF0's reading of clean speech from sped-up, slowed-down and degraded copies."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import HOP, mel_from_magnitude, power, stft
from voicegrad_hub.networks.models import Networks
from voicegrad_hub.networks.pitch import CLASS_STEPS, PitchTracker, to_scale

from ..data import augment
from ..data.batches import Pool, TrainingData, stack
from ..stages import Stage
from .base import Objective


def pitch_losses(classes: Tensor, voiced: Tensor, f0: Tensor, voicing: Tensor) -> dict[str, Tensor]:
    """Of a tracker's two kinds of logits."""
    distance = torch.arange(classes.shape[-1], device=f0.device) - to_scale(f0)[..., None] * CLASS_STEPS
    errors = -((-0.5 * distance**2).softmax(-1) * classes.log_softmax(-1)).sum(-1)
    return {
        "pitch": (errors * voicing * (voicing > 0.5)).mean(),
        "voicing": F.binary_cross_entropy_with_logits(voiced, voicing),
    }


class TrackerObjective(Objective[list[Tensor]]):
    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data, stage)
        self.songs = Pool(
            [[clip for clip in clips if clip.manner == "sung"] for clips in data.voices + data.background]
        )

    def parts(self) -> dict[str, nn.Module]:
        return {"tracker": self.networks.tracker}

    def draw(self, rng: Generator) -> list[Tensor]:
        return stack([self._example(rng) for _ in range(self.stage.batch)], self.device)

    def losses(self, batch: list[Tensor], rng: Generator, step: int) -> dict[str, Tensor]:
        features, f0, voicing = batch
        return pitch_losses(*self.networks.tracker.logits(features), f0, voicing)

    def _example(self, rng: Generator) -> list[Tensor]:
        frames, mel_only = self.stage.frames, rng.random() < 0.3
        speed = float(np.exp(rng.uniform(-0.5, 0.75) if rng.random() < 0.5 and not mel_only else rng.normal(0, 0.08)))
        if self.songs.clips and rng.random() < 0.15:
            crop = self.songs.draw(rng, 2 * frames)
        else:
            crop = self.data.draw(rng, int(frames * speed) + 2, self.stage.background)
        if crop.clip.manner == "sung":  # its notes already span the range
            speed = float(np.exp(rng.uniform(-0.15, 0.15)))
        wave, f0, voicing = crop._replace(frames=int(frames * speed) + 2).load(["wave", "f0", "voicing"])
        heard = augment.change_speed(wave.numpy().ravel(), speed) * np.float32(np.exp(rng.normal(0, 0.3)))
        if not mel_only and rng.random() < 0.04:
            heard, voicing = augment.whisper(heard, rng), voicing * 0
        if not mel_only and rng.random() < 0.75:
            heard = augment.degrade(heard, rng, codec=False, places=self.data.places)
        magnitude = power(stft(torch.from_numpy(heard[: frames * HOP]))).sqrt()[:frames]
        mel = mel_from_magnitude(magnitude)
        if mel_only:  # a sampler's mel is blurred in places, and keeps some noise
            blurred = F.avg_pool2d(mel[None], (3, 5), 1, (1, 2), count_include_pad=False)[0]
            mel = (
                torch.lerp(mel, blurred, rng.random() ** 2)
                + torch.from_numpy(rng.normal(0, rng.uniform(0, 0.12), mel.shape)).float()
            )
        at = np.arange(frames) * speed
        labels = (np.interp(at, np.arange(len(f0)), track.numpy()) for track in (f0 * speed, voicing))
        return [
            PitchTracker.features(mel, None if mel_only else magnitude),
            *(torch.from_numpy(y).float() for y in labels),
        ]
