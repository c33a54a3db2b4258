"""What a stream learns about its speaker as it goes: their pitch, their level, and whether they are talking.

It is all tensors, with its state in the stream's memory and zeros at first, so that it can be exported as a graph.
"""

import math

import torch
from torch import Tensor

from ..audio.mel import HOP
from ..audio.speech_level import SPEECH_RMS
from ..networks.layers import Memory, with_past
from ..networks.streaming_encoder import RECENT, recent_levels, running_level, start_again
from .loudness import CEILING

_SEMITONE = math.log(2) / 12
_PITCH_MEMORY, _USUAL_SPREAD = 400, 0.12  # voiced frames; and of log F0
_NOTE, _NOTE_FRAMES = 0.7 * _SEMITONE, 14  # a pitch that stays so close for so long is a note, and no evidence
_WANDERING, _SOMEBODY_ELSE = 0.11, 7.0  # log F0 off the centre that means nothing; and how much more, summed, does
_GLIDE = 0.4 * _SEMITONE  # a frame, to a new centre
_ONSET, _ONSET_FRAMES = 1.8 * _SEMITONE, 120  # a sentence begins so far above its speaker's median, for about so long
_JUMP = 0.6  # log10 amplitude: a voice that is so far from the running level for half a second has a new one
_LEVEL_MEMORY = 48  # frames of speech
_OPENING, _STAYING = 0.75, 0.4  # the chance of speech that opens the gate, and that keeps it open
_HOLD, _FADE = 50, 16  # frames


def _recall(memory: Memory, key: str, count: int) -> tuple[Tensor, ...]:
    return (memory[key] if key in memory else torch.zeros(count)).unbind()


def _pace(rate: float, wave: Tensor) -> float:
    """How far a running mean moves in this step, if it moves by `rate` in a frame."""
    return 1 - (1 - rate) ** (len(wave) // HOP)


def centred(wave: Tensor, memory: Memory) -> Tensor:
    """Without a microphone's steady offset."""
    (begun, before), mean = _recall(memory, "offset", 2), wave.mean()
    before = torch.where(begun > 0, before, mean)
    after = before + _pace(0.025, wave) * (mean - before)
    memory["offset"] = torch.stack([begun * 0 + 1, after])
    return wave - (before + (after - before) * torch.linspace(0, 1, len(wave)))


def _periodicity(wave: Tensor, memory: Memory) -> Tensor:
    """The best correlation of the last 32 ms with themselves, from 2 to 16 ms earlier. No gain changes it."""
    window, shortest, longest = 128, 8, 64  # samples, at a quarter of the rate
    low = with_past(memory, "periods", wave.view(1, -1, 4).mean(-1), window + longest + 1 - len(wave) // 4)[0]
    change = low[1:] - 0.9 * low[:-1]  # or rumble would pass for a pitch
    shifted = change.unfold(0, window, 1)
    shifted = shifted / (shifted.square().sum(-1, keepdim=True) + 1e-24).sqrt()
    return (shifted[:-shortest] * shifted[-1]).sum(-1).max()


def follow_level(wave: Tensor, memory: Memory) -> Tensor:
    """Call it after `sound`. Whether the level has just been found anew, as after a knock or a turn of the gain.

    A pause is far under the running level too, so the last half second must have had syllables with a pitch.
    """
    frames, periodic = len(wave) // HOP, (_periodicity(wave, memory) > 0.7).float()
    pitched = frames * with_past(memory, "pitched", periodic.view(1, 1), RECENT // frames - 1).sum()
    levels, running = recent_levels(memory), running_level(memory).log10()
    weights = (math.log(10) * (levels - levels.max())).exp()
    moved = (levels.max() < running - _JUMP) | ((levels * weights).sum() / weights.sum() > running + _JUMP)
    anew = moved & (pitched > 7.5) & (levels.max() - levels.min() > 0.5)
    start_again(memory, anew)
    return anew


def melody(f0: Tensor, sure: Tensor, voiced: Tensor, spread: Tensor, memory: Memory) -> tuple[Tensor, ...]:
    """Each frame's log F0 about the speaker's centre, narrowed towards a voice's `spread`.

    Then that centre, or less than 0 before there is one; and whether a note is being held.
    """
    count, centre, shown, wider, last, steady, note, held = _recall(memory, "register", 8)
    # For a centre that is too low, and one that is too high: the evidence, and the frames since it began.
    evidence, frames, sums = memory["change"].unbind() if "change" in memory else torch.zeros(3, 2).unbind()
    sides, moved = torch.tensor([1.0, -1.0]), []
    for pitch, known, heard in zip(f0.log().unbind(), sure.unbind(), (sure & voiced).float().unbind(), strict=True):
        steady = steady + (0.2 * (pitch - steady)).where(held > 0, pitch - steady)  # without vibrato
        holding = ((steady - note).abs() < _NOTE) & known
        note, held = note.where(holding, steady), (held + 1).where(holding, heard)
        weight, off = heard * (held < _NOTE_FRAMES), pitch - centre
        count = (count + weight).clamp_max(_PITCH_MEMORY)
        # An octave error must not drag the centre, but the first frames have nothing else to go by.
        limited, settled = off.clamp(-0.35, 0.35), count >= 8
        centre = centre + weight * limited.where(settled, off) / count.clamp_min(1)
        wider = wider + weight * (1.25 * limited.abs() - _USUAL_SPREAD - wider) / (count + 40)

        evidence = (evidence + weight * settled * (sides * off.clamp(-0.3, 0.3) - _WANDERING)).clamp_min(0)
        frames, sums = (frames + weight) * (evidence > 0), (sums + weight * pitch) * (evidence > 0)
        found = (evidence > _SOMEBODY_ELSE).float()
        changed, since = found.sum() > 0, (found * frames).sum()
        centre = ((found * sums).sum() / since.clamp_min(1)).where(changed, centre)
        count, wider, evidence = since.where(changed, count), wider * ~changed, evidence * ~changed

        towards = centre - _ONSET * (-((count / _ONSET_FRAMES) ** 2)).exp() - shown
        shown = shown + towards.clamp(-_GLIDE, _GLIDE).where(settled, towards)
        narrowing = (spread / (wider + _USUAL_SPREAD).clamp_min(1e-3)).clamp(0.6, 1.0)
        moved.append(last := ((pitch - shown) * narrowing).where(known & (count > 0), last))
    memory["register"] = torch.stack([count, centre, shown, wider, last, steady, note, held.clamp_max(_PITCH_MEMORY)])
    memory["change"] = torch.stack([evidence, frames, sums])
    return torch.stack(moved), shown, held >= _NOTE_FRAMES


def gate(speech: Tensor, note: Tensor, frames: int, memory: Memory) -> Tensor:
    """From 0 to 1: open during speech and its short pauses, where a floor that came and went would be heard.

    `speech` is its chance just now. A loud `note` cannot open the gate, as hum would, but keeps it open.
    """
    (left,) = _recall(memory, "gate", 1)
    going_on = (left > _FADE) & ((speech > _STAYING) | note)
    left = torch.where(going_on | (speech > _OPENING), float(_HOLD + _FADE), (left - frames).clamp_min(0))
    memory["gate"] = left[None]
    return (left / _FADE).clamp_max(1).square()


def levelled(
    made: Tensor, source: Tensor, speech: Tensor, opening: Tensor, anew: Tensor, held: Tensor, memory: Memory
) -> Tensor:
    """Give a step of converted speech the loudness of the last second or so of the source's.

    A `held` note gets its own loudness at once, since the encoder may take it for music, and let it fade.
    """
    ours, theirs, ratio, heard, ducking, before, lift = _recall(memory, "level", 7)
    level, power = running_level(memory) / SPEECH_RMS, made.square().mean()
    # All is relative to the running level, so that a change of gain is followed as soon as that has followed it.
    pace = _pace(0.134, made)
    ours, theirs = ours + pace * (power - ours), theirs + pace * ((source / level).square().mean() - theirs)
    weight = len(made) // HOP * speech * ~held * (theirs / SPEECH_RMS**2).clamp_max(1)
    heard = (heard * ~anew + weight).clamp_max(_LEVEL_MEMORY)
    observed = 0.5 * ((theirs + 1e-12) / (ours + 1e-12)).log()
    ratio = ratio * ~anew
    ratio = ratio + weight * (observed.clamp(-2.5, 2.5) - ratio) / (heard + 6)
    lift = lift + _pace(0.3, made) * ((observed - ratio).clamp(-1.0, 4.5) * held - lift)
    loudest = (math.log(10) * recent_levels(memory)[-20:].max()).exp()
    gain = opening * torch.minimum(level * (ratio + lift).exp(), 2 * loudest / (power + 1e-20).sqrt())
    most = CEILING / (made.abs().max() + 1e-12)
    ducking = torch.minimum((1 - _pace(0.005, made)) * ducking * ~anew, (most / (gain + 1e-20)).log())
    before, after = torch.minimum(before, most), gain * ducking.exp()
    memory["level"] = torch.stack([ours, theirs, ratio, heard, ducking, after, lift])
    return made * (before + (after - before) * torch.linspace(0, 1, len(made)))
