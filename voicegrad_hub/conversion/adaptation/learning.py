"""A voice from a clip, in three steps: a code by ear, a few gradient steps, and two readouts in closed form.

The last two fit the reference from the content of copies in other voices. Its own content would give the voice away,
and leave nothing to learn.
"""

import copy
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...audio.pieces import split
from ...networks.acoustic import AcousticModel
from ...networks.bundle import Networks
from ...networks.pitch import Pitch, pitch_input, to_scale, usual_range
from ...networks.speakers import VOICE_WIDTH, Conditioning, SpeakerTable
from ...networks.voices import trained_voices
from ..engine import Engine
from ..postfilter import postfilter
from .kernel_fit import kernel_row
from .readout import AdaptationSet, best_readout
from .reference import Passage

HEARD_FRAMES = 1100  # a short reference is copied into more voices, until there is about this much
STEPS, _CROPS, _CROP = 12, 6, 80
_CODE_RATE, _STYLE_RATE = 0.02, 0.012
# A mel that needed much cleaning is partly a guess, so it is fitted loosely: that trades likeness for a clean sound.
_ROOMS, _RATE_SHARES, _LOG_RIDGES = (0.05, 0.4), (1, 1 / 3), (1.7, 3.3)  # by `Passage.room`


def _copies(engine: Engine, passage: Passage, median: float, count: int, without: int | None) -> Iterator[Tensor]:
    """The content of the passage as other voices say it, piece by piece. Low and high voices take turns."""
    networks, speakers = engine.networks, engine.networks.speakers
    medians, generator, turn = networks.pitch_range[:, 0], torch.Generator().manual_seed(0), 0
    order = [voice for voice in trained_voices(networks, by=medians) if voice != without] or [0]
    order = [order[(i // 2 + 1) * (-1) ** i % len(order)] for i in range(len(order))]
    for piece in split(len(passage.mel)):
        own = engine.content(passage.wave[piece.seen].flatten()[:-1])[None]
        f0, voicing = (curve[None, piece.seen].to(engine.device) for curve in passage.pitch)
        for _ in range(count):
            other, turn = order[turn % len(order)], turn + 1
            moved = (f0 * medians[other] / median).clamp(60, 500)
            pitch, weights = (
                pitch_input(Pitch(moved, voicing)),
                torch.eye(len(speakers.voices))[[other]].to(engine.device),
            )
            centre = networks.acoustic(speakers(weights, refined=False), own, pitch).mel
            wave = networks.vocoder(postfilter(networks.statistics.restore(centre[0]))[None], moved, generator)
            yield engine.content(wave[0, :-1])[piece.own]


def adaptation_set(
    engine: Engine, passage: Passage, frames: int = HEARD_FRAMES, without: int | None = None
) -> tuple[AdaptationSet, Tensor]:
    """At least about this many frames, and the content that they were made from. No copy is in the voice `without`."""
    networks, median = engine.networks, float(usual_range(passage.pitch.f0[passage.voiced])[0])
    mel = networks.statistics.normalise(passage.mel.to(engine.device))
    given = pitch_input(Pitch(*(curve.to(engine.device) for curve in passage.pitch)))
    count = min(max(round(frames / len(mel)), 1), 12)
    rows = torch.cat([torch.arange(piece.first, piece.last).repeat(count) for piece in split(len(mel))])
    content = torch.cat(list(_copies(engine, passage, median, count, without)))
    return AdaptationSet(networks.acoustic.inlets(content, given[rows]), given[rows], mel[rows]), content


def first_estimate(
    engine: Engine, passage: Passage, frames: int = HEARD_FRAMES
) -> tuple[Tensor, Tensor, AdaptationSet]:
    """A voice's row, as the reference encoder alone has it; its pitch range; and the adaptation set that refines it."""
    networks, speakers = engine.networks, engine.networks.speakers
    assert networks.reference
    pitch_range = usual_range(passage.pitch.f0[passage.voiced])
    mel = networks.statistics.normalise(passage.mel.to(engine.device))
    pitch = Pitch(*(curve[None].to(engine.device) for curve in passage.pitch))
    code, (examples, content) = networks.reference(mel[None], pitch), adaptation_set(engine, passage, frames)

    # The melody that the network makes up should be as high as the speaker's own.
    sample = slice(split(len(mel))[0].last)
    own = networks.acoustic.intonation(_told(speakers, code), content[None, sample]).f0[0]
    offset = (to_scale(pitch.f0[0, sample]) - to_scale(own))[passage.voiced[sample]].nanmean().nan_to_num()
    return _row(speakers, code, melody=offset), pitch_range, examples


def _told(speakers: SpeakerTable, row: Tensor) -> Conditioning:
    return speakers(row.new_zeros(1, len(speakers.voices)), row)


def _row(speakers: SpeakerTable, code: Tensor, melody: Tensor | float = 0.0) -> Tensor:
    row = F.pad(code, (0, sum(speakers.refinement_sizes)))
    row[:, -1] = melody
    return row


def _descend(
    speakers: SpeakerTable, acoustic: AcousticModel, row: Tensor, examples: AdaptationSet, style_rate: float
) -> Tensor:
    """Adam, written out because `torch.optim` takes longer to import than these steps take."""
    size, generator = VOICE_WIDTH + speakers.refinement_sizes[0], torch.Generator().manual_seed(0)
    learning = row[:, :size].clone().requires_grad_()
    rates = F.pad(row.new_full((VOICE_WIDTH,), _CODE_RATE), (0, size - VOICE_WIDTH), value=style_rate)
    steps = round(STEPS * max(len(examples.mel) / HEARD_FRAMES, 1))
    mean, square = torch.zeros_like(learning), torch.zeros_like(learning)
    for step in range(1, steps + 1):
        crops = examples.crops(_CROPS, _CROP, generator)
        voice = _told(speakers, torch.cat([learning, row[:, size:]], dim=-1))
        (slope,) = torch.autograd.grad(
            crops.error(acoustic.from_inlets(voice, crops.inlets, crops.pitch).mel), learning
        )
        mean, square = mean.lerp(slope, 0.4), square.lerp(slope**2, 1 / step)
        learning.data -= rates * min(2 - 2 * (step - 1) / steps, 1) * mean / (1 - 0.6**step) / (square.sqrt() + 1e-12)
    return torch.cat([learning.detach(), row[:, size:]], dim=-1)


def learn(engine: Engine, passage: Passage, plain: Networks) -> tuple[Tensor, Tensor]:
    """A voice's row and pitch range. `plain` is what the running engine was made from, since its own cannot learn."""
    row, pitch_range, examples = first_estimate(engine, passage)
    share, log_ridge = (float(np.interp(passage.room, _ROOMS, ends)) for ends in (_RATE_SHARES, _LOG_RIDGES))
    with torch.inference_mode(False), torch.enable_grad():
        speakers = copy.deepcopy(plain.speakers).float().requires_grad_(False)
        acoustic = copy.deepcopy(plain.acoustic).float().requires_grad_(False)
        row = _descend(
            speakers, acoustic, row.clone(), AdaptationSet(*(part.clone() for part in examples)), share * _STYLE_RATE
        )
    start, voice = VOICE_WIDTH + speakers.refinement_sizes[0], _told(engine.networks.speakers, row)
    readout = best_readout(engine.networks.acoustic, voice, examples, 10**log_ridge, engine.networks.statistics)
    row = torch.cat([row[:, :start], readout, row[:, -1:]], dim=-1)
    voice, looseness = _told(engine.networks.speakers, row), 10 ** (log_ridge - _LOG_RIDGES[0])
    row = torch.cat([row, kernel_row(engine.networks, voice, examples, looseness)], dim=-1)
    # It is rounded as a checkpoint rounds it, so that saving changes nothing.
    return row[0].half().float().cpu(), pitch_range.half().float().cpu()
