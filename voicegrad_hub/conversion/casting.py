"""Giving each person of a recording their own voice."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch

from ..audio.mel import HOP, SAMPLE_RATE, Samples
from ..support.errors import AudioError, VoiceGradWarning
from ..support.progress import Advance, scaled
from ..support.text import clock
from .analysis import analyse, source_mel
from .engine import Engine
from .given_turns import who_speaks
from .people import ONE_PERSON, Diarization, People, Turn, ask_for_voices
from .pipeline import Speech, convert_speech
from .scope import Span
from .settings import Settings


def hear_people(engine: Engine, sides: Sequence[Samples]) -> Diarization:
    recordings = [analyse(engine, wave) for wave in sides]
    return Diarization(engine, [(each.wave, each.dynamics.speech, each.dynamics.power) for each in recordings])


def cast(
    engine: Engine, sides: Sequence[Samples], voices: Sequence[Settings | None], spans: Sequence[Span], name: str
) -> People:
    """The people for a list of voices. Whoever speaks in the `spans` must have a place in it."""
    heard, places = hear_people(engine, sides), len(voices)
    if (count := heard.count()) <= places:
        count = heard.count(ONE_PERSON, places)
    people = heard.people(count)
    turns = [turn for turn in people.turns() if any(turn[0] < end and start < turn[1] for start, end in spans)]
    if others := [turn for turn in turns if turn[2] >= places]:
        raise AudioError(
            f"Cannot convert {name}: {people.count} people speak, and the list of voices has {places}. "
            f"{ask_for_voices(others)}"
        )
    if turns and not any(voices[person] for _, _, person in turns):
        raise AudioError(
            f"Cannot convert {name}: the list leaves everybody who speaks as recorded. See who speaks, with `turns`."
        )
    if turns and people.count < places:
        message = f"The list has {places} places, but fewer people speak in {name}: {people.count}. The rest is unused."
        warnings.warn(message, VoiceGradWarning, stacklevel=4)
    return heard.people(count, [voice is not None for voice in voices])


def cast_by_turns(
    engine: Engine, sides: Sequence[Samples], voices: Sequence[Settings | None], turns: Sequence[Turn], name: str
) -> People:
    """The people as the user's `turns` have them. In a call, each is on the side that speaks most in their turns."""
    if (start := turns[-1][0]) > (seconds := len(sides[0]) / SAMPLE_RATE):
        raise AudioError(
            f"The turns are not those of {name}: it ends at {clock(seconds)}, and one starts at {clock(start)}."
        )
    speech = np.array([analyse(engine, wave).dynamics.speech for wave in sides])
    converted, time = [voice is not None for voice in voices], np.arange(speech.shape[1]) * HOP / SAMPLE_RATE
    who, heard = np.tile(who_speaks(turns, converted, len(time)), (len(sides), 1)), np.zeros((len(voices), len(sides)))
    for start, end, person in turns:
        heard[person] += speech[:, slice(*np.searchsorted(time, (start, end)))].sum(1)
    for side in range(len(sides)) if len(sides) > 1 else ():
        if own := [turn for turn in turns if heard[turn[2]].argmax() == side and heard[turn[2], side]]:
            changed = any(converted[person] for _, _, person in own)
            who[side] = who_speaks(own, converted, len(time)) if changed else own[0][2]
    return People(who, speech)


def convert_people(
    engine: Engine,
    voices: Sequence[Settings | None],
    wave: Samples,
    who: np.ndarray,
    generator: torch.Generator,
    keep_steps: bool,
    advance: Advance,
) -> Speech:
    """Each person's turns are joined and converted as one recording, so that their pitch has one range, their own.

    `who` has an index into `voices` for each frame. Somebody without a voice is silent, and keeps their own mel.
    """
    rows = np.pad(wave, (0, len(who) * HOP - len(wave))).reshape(-1, HOP)
    made, mels = np.zeros_like(rows), list[torch.Tensor]()
    total = sum(int((who == person).sum()) for person, voice in enumerate(voices) if voice)
    for person, voice in enumerate(voices):
        if not voice or not len(frames := np.flatnonzero(who == person)):
            continue
        recording = analyse(engine, rows[frames].ravel()[:-1], one_person=True)
        speech = convert_speech(engine, voice, recording, generator, keep_steps, scaled(advance, len(frames) / total))
        own = np.append(speech.wave, np.float32(0)).reshape(-1, HOP)
        fade = np.linspace(0, 1, HOP // 2, dtype=np.float32)
        joins = np.flatnonzero(np.diff(frames) > 1)
        own[np.r_[joins + 1, 0], : len(fade)] *= fade
        own[np.r_[joins, -1], -len(fade) :] *= fade[::-1]
        made[frames] = own
        if not mels:
            source = source_mel(analyse(engine, wave, one_person=True))
            mels = [source.clone() for _ in speech.mels]
        for whole, mel in zip(mels, speech.mels, strict=True):
            whole[frames] = mel
    return Speech(made.ravel()[: len(wave)], mels or [source_mel(analyse(engine, wave, one_person=True))] * 2)
