"""The diarizer learns to tell people apart from a second or two, in one room too."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.mel import HOP, N_MELS, Samples, cosines, mel_from_magnitude, power, stft
from voicegrad_hub.audio.speech_level import standardise

from ..corpus.places import convolve, mix
from ..corpus.waves import Recordings, cut, excerpt
from .base import Objective

_SPEEDS = (0.88, 1.0, 1.0, 1.13)  # at another speed, a speaker is somebody else
_COLOURS = 8  # cosines across the bands, which make up a microphone
_SHARPNESS = 15  # logits in a cosine of 1


def matching_loss(embeddings: Tensor) -> Tensor:
    """The two halves of (2 * speakers, width) hold the same speakers, and each row must pick out its twin."""
    first, second = embeddings.chunk(2)
    logits, own = _SHARPNESS * first @ second.T, torch.arange(len(first), device=first.device)
    return (F.cross_entropy(logits, own) + F.cross_entropy(logits.T, own)) / 2


class DiarizerObjective(Objective[Tensor]):
    """A batch has two crops of each of its speakers, and each crop must pick out the other."""

    def parts(self) -> dict[str, nn.Module]:
        assert self.networks.diarizer
        return {"diarizer": self.networks.diarizer}

    def _crop(self, speaker: Recordings, speed: float, room: Samples | None, rng: Generator) -> Samples:
        length, places = self.stage.frames * HOP - 1, self.data.places
        whole = speaker.some(rng)
        crops = (cut(whole, round(length * max(_SPEEDS)) + 2, rng) for _ in range(3))  # the loudest has least pause
        wave = excerpt(max(crops, key=lambda crop: float(crop @ crop)), length, speed, rng)
        if room is not None:
            wave = convolve(wave, room)
        if places and places.noises and rng.random() < 0.25:
            wave = mix(wave, places.some_noise(rng, length), rng.uniform(10, 30))
        return standardise(wave)

    def draw(self, rng: Generator) -> Tensor:
        """A log10 (2 * speakers, frames, N_MELS). In some batches, everybody is in one room."""
        speakers, places = self.data.waves.speakers, self.data.places
        shares = np.sqrt([len(speaker.files) for speaker in speakers])
        chosen = rng.choice(len(speakers), min(self.stage.batch, len(speakers)), False, shares / shares.sum())
        room = places.some_room(rng)[: 16 * HOP] if places and places.rooms and rng.random() < 0.3 else None
        speeds = rng.choice(_SPEEDS, len(chosen))
        crops = [
            self._crop(speakers[i], speed, room, rng) for _ in "ab" for i, speed in zip(chosen, speeds, strict=True)
        ]
        mel = mel_from_magnitude(power(stft(torch.from_numpy(np.stack(crops)).float())).sqrt())
        # Each crop has a microphone of its own, or the network would learn the speakers' instead of their voices.
        colour = rng.normal(0, 0.05, (len(mel), 1, _COLOURS)) @ cosines(range(_COLOURS))
        return (mel + torch.from_numpy(colour).float().view(-1, 1, N_MELS)).to(self.device)

    def losses(self, batch: Tensor, rng: Generator, step: int) -> dict[str, Tensor]:
        return {"speaker": matching_loss(self.parts()["diarizer"](batch))}
