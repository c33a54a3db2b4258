"""A voice from a reference: a code from the reference encoder, and one ridge solve.

The solve fits the reference's mel from the content of copies in other voices. Its own content would give the voice
away, and leave nothing to learn.
"""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ..audio.formants import postfilter
from ..audio.pieces import split
from ..networks.acoustic import Examples, speech_weight
from ..networks.models import OurNetworks
from ..networks.pitch import Pitch, usual_range
from ..networks.voices import Voice
from .engine import Engine
from .reference import Passage

_HEARD_FRAMES, _MOST_COPIES = 1100, 4  # a short reference is copied into more voices, until there is about this much
# A mel that needed much cleaning is partly a guess, so it is fitted loosely: that trades likeness for a clean sound.
_ROOMS, _LOG_LOOSENESS = (0.05, 0.4), (0, 1.3)  # by `Passage.room`


def spoken(
    networks: OurNetworks,
    voice: Voice,
    content: Tensor,
    pitch: Pitch,
    manner: str = "spoken",
    generator: torch.Generator | None = None,
) -> Tensor:
    """A waveform of this content, (1, frames, features), in a voice. `manner` may also be "sung" or "whispered"."""
    predicted = networks.acoustic(voice, networks.acoustic.inlets(content), pitch, float(manner == "spoken"))
    assert predicted.pitch
    mel, breath = networks.statistics.restore(predicted.mel), torch.full_like(pitch.f0, manner == "whispered")
    return networks.vocoder(postfilter(mel), predicted.pitch.f0, generator, whispered=breath)[0]


def _others(engine: Engine, without: Collection[int]) -> list[int]:
    """The voices to copy into. Low and high ones take turns."""
    order = [
        voice for voice in engine.trained_voices(by=engine.networks.voices.pitch_range[:, 0]) if voice not in without
    ]
    return [order[(i // 2 + 1) * (-1) ** i % len(order)] for i in range(len(order))] or [0]


def learn(engine: Engine, passage: Passage, without: Collection[int] = ()) -> Voice:
    """No copy is in one of the voices `without`, unless there is no other."""
    networks, device, generator = engine.ours, engine.device, torch.Generator().manual_seed(0)
    pitch_range = usual_range(passage.pitch.f0[passage.voiced])[None].to(device)
    heard, f0, voicing = (part[None].to(device) for part in (passage.mel, *passage.pitch))
    mel, others = networks.statistics.normalise(heard), _others(engine, without)
    code, copies = networks.code(mel, Pitch(f0, voicing)), min(max(round(_HEARD_FRAMES / len(f0[0])), 1), _MOST_COPIES)
    frames = []
    for number, piece in enumerate(split(len(passage.mel))):
        own = engine.content(passage.wave[piece.seen].flatten()[:-1])
        pitch = Pitch(f0[:, piece.seen], voicing[:, piece.seen])
        weight = torch.zeros_like(mel[:, piece.seen, :1])
        weight[:, piece.own] = speech_weight(heard[:, piece.first : piece.last]) / copies
        for turn in range(number * copies, (number + 1) * copies):
            other = networks.voices.all.rows([others[turn % len(others)]])
            moved = pitch._replace(f0=(pitch.f0 * other.pitch_range[0, 0] / pitch_range[0, 0]).clamp(60, 500))
            content = engine.content(spoken(networks, other, own[None], moved, generator=generator)[:-1])[None]
            frames.append(networks.acoustic.frames(code, Examples(content, mel[:, piece.seen], pitch, weight)))
    looseness = 10 ** float(np.interp(passage.room, _ROOMS, _LOG_LOOSENESS))
    return Voice(*networks.acoustic.fitted(code, frames, looseness), pitch_range).rounded()
