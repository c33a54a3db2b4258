"""Random crops of cached features."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from voicegrad_hub.audio.mel import MEL_FLOOR
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.score import ScoreNetwork

from .cache import Clip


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


def stack(rows: list[list[Tensor]], device: torch.device) -> list[Tensor]:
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


@dataclass
class TrainingData:
    voices: list[list[Clip]]
    background: list[list[Clip]]
    valid: list[tuple[Clip, int]]

    def __post_init__(self) -> None:
        self.voice_pool, self.background_pool = Pool(self.voices), Pool(self.background, len(self.voices))

    def draw(self, rng: Generator, frames: int, background: float) -> Crop:
        pool = self.background_pool if self.background and rng.random() < background else self.voice_pool
        return pool.draw(rng, frames)


def speaker_weights(score: ScoreNetwork, speakers: list[int], sessions: list[int]) -> Tensor:
    """The rows that `ScoreNetwork.embed` takes for these speakers in these sessions."""
    own = F.one_hot(torch.tensor(speakers), len(score.voices) + len(score.background))
    other = F.one_hot(torch.tensor(sessions), 1 + len(score.sessions))[:, 1:]
    return torch.cat([own, other], dim=1).to(score.voices)


def median_f0(networks: Networks, crops: list[Crop]) -> Tensor:
    """In Hz: that of each crop's voice, or for a background speaker the crop's own."""
    known = networks.pitch_range[:, 0]
    return torch.stack(
        [known[c.speaker] if c.speaker < len(known) else c.load(["f0"])[0].median().to(known.device) for c in crops]
    )


def mel_statistics(clips: list[Clip]) -> tuple[Tensor, Tensor]:
    """Each band's mean and standard deviation."""
    moments = torch.zeros(1, dtype=torch.float64)
    for clip in clips:
        mel = clip.load(["mel"])[0].double().clamp_min(MEL_FLOOR)
        moments = moments + torch.stack([mel.sum(0), mel.square().sum(0)])
    mean, square = moments / sum(clip.frames for clip in clips)
    return mean.float(), (square - mean**2).clamp_min(1e-2).sqrt().float()


def pitch_range(clips: list[Clip]) -> Tensor:
    """The median F0 in Hz, and the standard deviation of log F0 as its quartiles imply it."""
    tracks = (clip.load(["f0", "voicing"]) for clip in clips)
    low, median, high = np.quantile(torch.cat([f0[voicing > 0.5] for f0, voicing in tracks]).numpy(), [0.25, 0.5, 0.75])
    return torch.tensor([median, np.log(high / low) / 1.349], dtype=torch.float32)
