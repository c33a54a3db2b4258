"""Giving each person of a recording their own voice."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..audio.mel import HOP, SAMPLE_RATE, Samples
from ..support.errors import AudioError, VoiceGradWarning
from ..support.text import clock
from .analysis.people import ALIKE, SURELY_APART, People, Turn, Voices, ask_for_voices
from .analysis.recording import analyse, source_mel
from .engine import Engine
from .given_turns import who_speaks
from .pipeline import Speech, convert_speech
from .settings import Settings
from .spans import Span

_ONE_PERSON = 0.88  # a cosine between two people's embeddings at which they are hardly two


def hear_people(engine: Engine, wave: Samples) -> Voices:
    recording = analyse(engine, wave)
    return Voices(engine, source_mel(recording), recording.dynamics.speech, recording.dynamics.power)


def cast(engine: Engine, wave: Samples, voices: Sequence[Settings | None], spans: Sequence[Span], name: str) -> People:
    """The people for a list of voices. Whoever speaks in the `spans` must have a place in it."""
    heard, places = hear_people(engine, wave), len(voices)
    # Somebody who is taken for a person without a voice would stay as recorded, so then a slighter difference counts.
    people = heard.estimated(ALIKE if None in voices else SURELY_APART)
    if people.count <= places:
        people = heard.as_many_as(places)
        while people.likeness > _ONE_PERSON:
            people = heard.as_many_as(people.count - 1)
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
    return people


def cast_by_turns(
    engine: Engine, wave: Samples, voices: Sequence[Settings | None], turns: Sequence[Turn], name: str
) -> People:
    """The people as the user's `turns` have them."""
    if (start := turns[-1][0]) > (seconds := len(wave) / SAMPLE_RATE):
        raise AudioError(
            f"The turns are not those of {name}: it ends at {clock(seconds)}, and one starts at {clock(start)}."
        )
    speech = analyse(engine, wave).dynamics.speech
    return People(who_speaks(turns, [voice is not None for voice in voices], len(speech)), speech, 0.0)


def _scaled(advance: Callable[[float], None], part: float) -> Callable[[float], None]:
    return lambda share: advance(share * part)


def convert_people(
    engine: Engine,
    voices: Sequence[Settings | None],
    wave: Samples,
    who: np.ndarray,
    generator: torch.Generator,
    keep_steps: bool,
    advance: Callable[[float], None],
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
        speech = convert_speech(engine, voice, recording, generator, keep_steps, _scaled(advance, len(frames) / total))
        own = np.append(speech.wave, np.float32(0)).reshape(-1, HOP)
        fade = np.linspace(0, 1, HOP // 2, dtype=np.float32)
        joins = np.flatnonzero(np.diff(frames) > 1)
        own[np.r_[joins + 1, 0], : len(fade)] *= fade
        own[np.r_[joins, -1], -len(fade) :] *= fade[::-1]
        made[frames] = own
        if not mels:
            source = source_mel(analyse(engine, wave))
            mels = [source.clone() for _ in speech.mels]
        for whole, mel in zip(mels, speech.mels, strict=True):
            whole[frames] = mel
    return Speech(made.ravel()[: len(wave)], mels or [source_mel(analyse(engine, wave))] * 2)
