"""Everything that training needs from one recording."""

import numpy as np
import torch
from numpy.random import Generator
from swift_f0 import SwiftF0
from torch import Tensor

from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples, log_mel
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.support.errors import AudioError

from . import augment
from .glottis import glottal_phase

_SECTION = 3750  # frames; a long recording is analysed a minute at a time
_PIECE = 1100  # frames that the content encoder hears at once; under 30 s when slowed and padded


class Extractor:
    def __init__(self, encoder: ContentEncoder) -> None:
        self.encoder = encoder
        self.teacher = SwiftF0(threads=torch.get_num_threads(), spin=False)

    @torch.no_grad()
    def __call__(self, wave: Samples, views: int, rng: Generator) -> dict[str, Tensor]:
        """Tensors whose first axis is the mel's frames. `content0` is of the clip, the others of altered copies."""
        rows = np.pad(wave, (0, -len(wave) % HOP)).reshape(-1, HOP)
        found = [self._section(part.ravel(), views, rng) for part in np.array_split(rows, -(-len(rows) // _SECTION))]
        if not (sections := [section for section in found if section]):
            raise AudioError("it holds no voiced speech")
        return {name: torch.cat([section[name] for section in sections]) for name in sections[0]}

    def _section(self, wave: Samples, views: int, rng: Generator) -> dict[str, Tensor] | None:
        wave = standardise(wave)
        frames = len(wave) // HOP
        track = self.teacher.detect(wave, SAMPLE_RATE, fmin=50, fmax=700)
        voiced = track.confidence > 0.5
        if voiced.sum() < 5:
            return None
        f0 = np.exp(np.interp(np.arange(frames), np.flatnonzero(voiced), np.log(track.pitch_hz[voiced])))
        phase, polarity = glottal_phase(wave, f0, voiced)
        tensors = {
            "wave": torch.from_numpy(wave * polarity).view(frames, HOP).half(),
            "phase": torch.from_numpy(phase).view(frames, HOP).half(),
            "mel": log_mel(torch.from_numpy(wave))[:frames].half(),
            "f0": torch.from_numpy(f0).float(),
            "voicing": torch.from_numpy(track.confidence).float(),
        }
        pieces = [piece.ravel() for piece in np.array_split(wave.reshape(frames, HOP), -(-frames // _PIECE))]
        median = float(np.median(f0[voiced]))
        for view in range(views):
            content = [self._altered(piece, median, rng) if view else self._content(piece, piece) for piece in pieces]
            tensors[f"content{view}"] = torch.cat(content).half()
        return tensors

    def _content(self, piece: Samples, heard: Samples, lead: int = 0, speed: float = 1.0) -> Tensor:
        device = self.encoder.conv1.weight.device
        centres = lead + torch.arange(0, len(piece), HOP, device=device) / speed
        return self.encoder(torch.from_numpy(heard).to(device), centres).cpu()

    def _altered(self, piece: Samples, median_f0: float, rng: Generator) -> Tensor:
        """The same words from another throat in another place, so that the voice must come from the speaker's id."""
        towards_other_sex = 1 if median_f0 < 155 else -1
        return self.overheard(piece, float(np.exp(towards_other_sex * rng.uniform(-0.1, 0.25))), 0.8, rng)

    def overheard(self, piece: Samples, speed: float, degraded: float, rng: Generator) -> Tensor:
        """The content on the frames of `piece`, heard at `speed` and, with the chance `degraded`, in a poor place."""
        heard = augment.change_speed(piece, speed)
        if rng.random() < 0.04:
            heard = augment.whisper(heard, rng)
        lead, trail = (rng.uniform(0, 1.5, 2) * SAMPLE_RATE * (rng.random() < 0.3)).astype(int)
        heard = np.pad(heard, (lead, trail))
        heard = augment.degrade(heard, rng) if rng.random() < degraded else standardise(heard)
        return self._content(piece, heard, int(lead), speed)
