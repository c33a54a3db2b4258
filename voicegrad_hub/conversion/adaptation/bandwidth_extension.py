"""The upper bands of a narrow reference's mel, as offered voices of its pitch would say the same words."""

import torch
from torch import Tensor

from ...audio.mel import band_edges
from ...audio.pieces import split
from ...networks.pitch import Pitch
from ...networks.voices import Voice
from ..engine import Engine

_VOICES = 3  # that are blended, so that the speaker takes on no one's sound
_INTACT = 0.87  # of the bandwidth: a filter rolls off before it ends
_MATCHED, _FADE = 1000, 300  # Hz: below the seam, where the levels are made equal; and above it


def _nearest_voices(engine: Engine, median: Tensor) -> Voice:
    distance = (engine.networks.voices.pitch_range[:, 0].cpu() / median).log().abs()
    nearest = engine.trained_voices(by=distance)[:_VOICES]
    return engine.voice(dict.fromkeys(nearest, 1 / len(nearest)))


def extend(engine: Engine, mel: Tensor, pitch: Pitch, voiced: Tensor, wave: Tensor, bandwidth: float) -> Tensor:
    """`mel`, with what is missing above `bandwidth` Hz predicted. Each tensor has a row a frame."""
    networks, parts = engine.ours, []
    voice = _nearest_voices(engine, pitch.f0[voiced].median())
    for piece in split(len(mel)):
        content = engine.content(wave[piece.seen].flatten()[:-1])[None]
        given = Pitch(*(curve[None, piece.seen].to(engine.device) for curve in pitch))
        said = networks.statistics.restore(networks.acoustic(voice, networks.acoustic.inlets(content), given).mel[0])
        parts.append(said[piece.own].cpu())
    predicted = torch.cat(parts)

    above = torch.tensor(band_edges()[1:-1]).float() - _INTACT * bandwidth
    offset = (mel - predicted)[voiced][:, (above > -_MATCHED) & (above <= 0)].mean().nan_to_num()
    return mel.lerp(predicted + offset, (above / _FADE).clamp(0, 1))
