"""What a recording holds: its speech, pitch, level and mel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..audio.mel import HOP, MEL_FLOOR, Samples, log_mel, mel_from_magnitude, power, stft
from ..audio.pieces import Piece, split
from ..audio.speech_level import standardise
from ..networks.pitch import Pitch, bridge
from .engine import Engine
from .loudness import Dynamics, apply_gain, prominence


@dataclass
class Recording:
    """A source, analysed. Everything is on the CPU, with one value or row a frame."""

    wave: Samples
    dynamics: Dynamics
    gain: np.ndarray
    pitch: Pitch

    def levelled(self, piece: Piece) -> Tensor:
        wave = _excerpt(self.wave, piece).copy()
        apply_gain(wave, self.gain[piece.seen])
        return torch.from_numpy(wave)


def _excerpt(wave: Samples, piece: Piece) -> Samples:
    """The samples whose mel has exactly this piece's frames."""
    return wave[piece.start * HOP : piece.stop * HOP - 1]


def track(frames: int, read: Callable[[Piece], list[Tensor]]) -> list[Tensor]:
    """Join curves that are computed piece by piece."""
    parts = [
        [curve[piece.first - piece.start : piece.last - piece.start].cpu() for curve in read(piece)]
        for piece in split(frames)
    ]
    return [torch.cat(curves) for curves in zip(*parts, strict=True)]


def analyse(engine: Engine, wave: Samples) -> Recording:
    def read(piece: Piece) -> list[Tensor]:
        magnitude = power(stft(torch.from_numpy(standardise(_excerpt(wave, piece))))).sqrt()
        mel = mel_from_magnitude(magnitude)
        return [*engine.networks.tracker(mel.to(engine.device), magnitude.to(engine.device)), prominence(mel)]

    f0, voicing, standing_out = track(len(wave) // HOP + 1, read)
    dynamics = Dynamics(wave, standing_out.numpy(), voicing.numpy())
    pitch = Pitch(bridge(f0, torch.from_numpy(dynamics.voiced)), voicing)
    return Recording(wave, dynamics, dynamics.levelling(), pitch)


def source_mel(recording: Recording) -> Tensor:
    return track(len(recording.gain), lambda piece: [log_mel(recording.levelled(piece)).clamp_min(MEL_FLOOR)])[0]
