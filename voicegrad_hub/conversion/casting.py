"""Giving each person of a recording their own voice."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..audio.mel import HOP, Samples
from ..support.errors import VoiceGradWarning
from .analysis.people import SURELY_APART, People, Voices, times
from .analysis.recording import analyse, source_mel
from .engine import Engine
from .pipeline import Speech, convert_speech
from .settings import Settings

_ONE_PERSON = 0.88  # a cosine between two people's embeddings at which they are hardly two


def hear_people(engine: Engine, wave: Samples) -> Voices:
    recording = analyse(engine, wave)
    return Voices(engine, source_mel(recording), recording.dynamics.speech, recording.dynamics.power)


def _warn(message: str) -> None:
    warnings.warn(message, VoiceGradWarning, stacklevel=5)


def cast(engine: Engine, wave: Samples, places: int) -> People:
    """As many people as a list of voices has places, unless there are surely more."""
    voices = hear_people(engine, wave)
    if (people := voices.estimated(SURELY_APART)).count > places:
        others = times([turn for turn in people.turns() if turn[2] >= places])
        _warn(f"{people.count} people speak, and the list of voices has {places}. Left as recorded: {others}.")
        return people
    people = voices.as_many_as(places)
    if people.speech.any() and (people.count < places or people.likeness > _ONE_PERSON):
        _warn(
            f"The list has voices for {places} people, but fewer seem to speak, so one person may have got two. "
            "See who was heard when, with `turns`."
        )
    return people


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
