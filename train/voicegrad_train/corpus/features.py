"""Everything that training needs from one recording."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from swift_f0 import SwiftF0
from torch import Tensor

from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples, log_mel
from voicegrad_hub.audio.speech_level import frame_power, standardise
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.support.errors import AudioError

from . import augment
from .places import Places
from .singing import HIGHEST, LOWEST, sing

_SECTION = 3750  # frames; a long recording is analysed a minute at a time
_PIECE = 1100  # frames that the content encoder hears at once; under 30 s when slowed and padded
_MARGIN = 20  # frames of silence that trimming leaves
_SUNG = 250  # frames of speech that are made into a song


class Treatment(NamedTuple):
    """What is computed from a recording."""

    views: int  # of its content: the first is of the clip itself, and the others of altered copies
    own_view: bool = True  # false: the first has shifted pitch and formants too
    manner: Literal["spoken", "sung", "whispered"] = "spoken"


def _trimmed(wave: Samples) -> Samples:
    power = np.convolve(frame_power(wave), np.ones(5) / 5, "same")
    loud = np.flatnonzero(power >= 0.01 * np.quantile(power, 0.95))
    return wave[max(loud[0] - _MARGIN, 0) * HOP : (loud[-1] + _MARGIN) * HOP]


def _pieces(wave: Samples) -> list[Samples]:
    rows = wave.reshape(-1, HOP)
    return [piece.ravel() for piece in np.array_split(rows, -(-len(rows) // _PIECE))]


class Extractor:
    def __init__(self, encoder: ContentEncoder, places: Places | None = None) -> None:
        self.encoder, self.places = encoder, places
        self.teacher = SwiftF0(threads=torch.get_num_threads(), spin=False)

    @torch.no_grad()
    def __call__(self, wave: Samples, treatment: Treatment, rng: Generator) -> dict[str, Tensor]:
        """Tensors whose first axis is the mel's frames. `content0`, `content1` and so on are the views."""
        wave = _trimmed(wave)
        rows = np.pad(wave, (0, -len(wave) % HOP)).reshape(-1, HOP)[: _SUNG if treatment.manner == "sung" else None]
        parts = np.array_split(rows, -(-len(rows) // _SECTION))
        if not (sections := [found for part in parts if (found := self._section(part.ravel(), treatment, rng))]):
            raise AudioError("it holds no voiced speech")
        return {name: torch.cat([section[name] for section in sections]) for name in sections[0]}

    def _section(self, wave: Samples, treatment: Treatment, rng: Generator) -> dict[str, Tensor] | None:
        wave = standardise(wave)
        track = self.teacher.detect(wave, SAMPLE_RATE, fmin=50, fmax=700)
        voicing, voiced = track.confidence, track.confidence > 0.5
        if voiced.sum() < 5:
            return None
        f0 = np.exp(np.interp(np.arange(len(wave) // HOP), np.flatnonzero(voiced), np.log(track.pitch_hz[voiced])))
        median = float(np.median(f0[voiced]))
        if treatment.manner == "sung":
            wave, f0, voiced = sing(wave, f0, voiced, np.exp(rng.uniform(np.log(LOWEST), np.log(HIGHEST))), rng)
            voicing = voiced.astype(np.float32)
        elif treatment.manner == "whispered":
            wave, voicing = standardise(augment.whisper(wave, rng)), 0 * voicing
        frames = len(f0)
        tensors = {
            "wave": torch.from_numpy(wave).view(frames, HOP).half(),
            "mel": log_mel(torch.from_numpy(wave))[:frames].half(),
            "f0": torch.from_numpy(f0).float(),
            "voicing": torch.from_numpy(voicing).float(),
        }
        for view in range(treatment.views):
            content = [self._view(piece, view, treatment.own_view, median, rng) for piece in _pieces(wave)]
            tensors[f"content{view}"] = torch.cat(content).half()
        return tensors

    def _content(self, piece: Samples, heard: Samples, lead: int = 0, speed: float = 1.0) -> Tensor:
        device = self.encoder.conv1.weight.device
        centres = lead + torch.arange(0, len(piece), HOP, device=device) / speed
        return self.encoder(torch.from_numpy(heard).to(device), centres).cpu()

    def _view(self, piece: Samples, view: int, own_view: bool, median_f0: float, rng: Generator) -> Tensor:
        """Mostly of a copy with shifted pitch and formants, so that the content hides the speaker."""
        if own_view and not view:
            return self._content(piece, piece)
        towards_other_sex = 1 if median_f0 < 155 else -1
        speed = float(np.exp(towards_other_sex * rng.uniform(-0.1, 0.25)))
        if own_view:
            return self.overheard(piece, speed, 0.8, rng)
        disguised = augment.equalise(augment.move_formants(piece, rng) if rng.random() < 0.7 else piece, rng)
        return self.overheard(disguised, speed, float(view > 0), rng)

    def overheard(self, piece: Samples, speed: float, degraded: float, rng: Generator) -> Tensor:
        """The content on the frames of `piece`, heard at `speed` and, with the chance `degraded`, in a poor place."""
        heard = augment.change_speed(piece, speed)
        if rng.random() < 0.04:
            heard = augment.whisper(heard, rng)
        lead, trail = (rng.uniform(0, 1.5, 2) * SAMPLE_RATE * (rng.random() < 0.3)).astype(int)
        heard = np.pad(heard, (lead, trail))
        heard = augment.degrade(heard, rng, places=self.places) if rng.random() < degraded else standardise(heard)
        return self._content(piece, heard, int(lead), speed)
