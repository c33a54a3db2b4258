"""Random crops of cached features."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from voicegrad_hub.audio.mel import MEL_FLOOR
from voicegrad_hub.networks.pitch import usual_range
from voicegrad_hub.networks.voices import Voice

from .cache import Clip
from .places import Places
from .waves import Waves


class Crop(NamedTuple):
    clip: Clip
    speaker: int  # the voices count first, then the background speakers
    start: int
    frames: int

    def load(self, names: list[str]) -> list[Tensor]:
        """A clip that is too short is repeated."""
        tensors = self.clip.load(names, self.start, self.start + self.frames)
        if len(tensors[0]) == self.frames:
            return tensors
        return [tensor[torch.arange(self.frames) % len(tensor)] for tensor in tensors]

    def content(self, rng: Generator, revoiced: float = 1.0) -> Tensor:
        """Features that hide the speaker: with this chance a revoiced copy's, and otherwise an altered view's."""
        if self.clip.revoiced and rng.random() < revoiced:
            return self._replace(clip=self.clip.revoiced).load(["content0"])[0]
        return self.load([f"content{rng.integers(min(self.clip.views - 1, 1), self.clip.views)}"])[0]


def stack(rows: list[list[Tensor]], device: torch.device | None = None) -> list[Tensor]:
    return [torch.stack(column).to(device) for column in zip(*rows, strict=True)]


class Pool:
    """Clips to draw from, each in proportion to its length."""

    def __init__(self, speakers: list[list[Clip]], first_speaker: int = 0) -> None:
        self.clips = [(clip, first_speaker + i) for i, clips in enumerate(speakers) for clip in clips]
        self._ends = np.cumsum([clip.frames for clip, _ in self.clips])

    def draw(self, rng: Generator, frames: int) -> Crop:
        clip, speaker = self.clips[int(np.searchsorted(self._ends, rng.integers(self._ends[-1]), side="right"))]
        # Overshooting and clamping gives a clip's ends, which hold most of the silence, their fair share.
        start = int(rng.integers(-frames // 4, max(clip.frames - frames, 0) + frames // 4))
        return Crop(clip, speaker, max(min(start, clip.frames - frames), 0), frames)


def spoken(clips: list[Clip]) -> list[Clip]:
    return [clip for clip in clips if clip.manner == "spoken"]


@dataclass
class TrainingData:
    voices: list[list[Clip]]
    background: list[list[Clip]]
    valid: list[tuple[Clip, int]]
    places: Places | None = None
    full_band: list[Clip] = field(default_factory=list)
    waves: Waves = field(default_factory=Waves)
    bank: Voice | None = None  # a row for each speaker, once they are solved

    def __post_init__(self) -> None:
        self.voice_pool, self.background_pool = Pool(self.voices), Pool(self.background, len(self.voices))

    def draw(self, rng: Generator, frames: int, background: float) -> Crop:
        pool = self.background_pool if self.background_pool.clips and rng.random() < background else self.voice_pool
        return pool.draw(rng, frames)

    @property
    def speakers(self) -> list[list[Clip]]:
        return self.voices + self.background

    def voices_of(self, crops: list[Crop]) -> Voice:
        assert self.bank
        return self.bank.rows([crop.speaker for crop in crops])

    def map(self, change: Callable[[Clip], Clip | None]) -> "TrainingData":
        """With each clip changed, or left out. Every speaker keeps their number."""
        speakers = [list(filter(None, map(change, clips))) for clips in self.speakers]
        return replace(self, voices=speakers[: len(self.voices)], background=speakers[len(self.voices) :])


def mel_statistics(clips: list[Clip]) -> tuple[Tensor, Tensor]:
    """Each band's mean and standard deviation."""
    moments = torch.zeros(1, dtype=torch.float64)
    for clip in clips:
        mel = clip.load(["mel"])[0].double().clamp_min(MEL_FLOOR)
        moments = moments + torch.stack([mel.sum(0), mel.square().sum(0)])
    mean, square = moments / sum(clip.frames for clip in clips)
    return mean.float(), (square - mean**2).clamp_min(1e-2).sqrt().float()


def pitch_range(clips: list[Clip]) -> Tensor:
    tracks = (clip.load(["f0", "voicing"]) for clip in spoken(clips))
    return usual_range(torch.cat([f0[voicing > 0.5] for f0, voicing in tracks]))
