"""A source from end to end: its voice is taken out, converted, and put back with whatever is to be kept."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..audio.mel import HOP, MEL_FLOOR, SAMPLE_RATE, Samples
from ..audio.reading import Sound
from ..audio.speech_level import frame_power
from ..support.progress import Advance, scaled
from .analysis import analyse
from .casting import cast, cast_by_turns, convert_people
from .curves import runs
from .engine import Engine
from .output_rate import at_rate, blocks_at_rate
from .people import People
from .pipeline import Speech, convert_speech
from .remix import Replacement, remix
from .result import Conversion, Origin
from .scope import Scope, Span, check_within, spans_of
from .separation import separate

_GRID = 2  # seconds, which are a whole number of frames, and of samples at any rate
_SEPARATING, _REMIXING = 0.1, 0.25  # roughly their shares of the time


def _excerpt(sound: Sound, spans: Sequence[Span]) -> tuple[int, int]:
    """The whole seconds that are worked on: from the first span to the last, and some more for the networks to hear."""
    check_within(spans, sound.seconds, sound.name)
    start, end = spans[0][0], min(spans[-1][1], sound.seconds)
    return max(int((start - 1) // _GRID), 0) * _GRID, math.ceil((end + 1) / _GRID) * _GRID


def _replaced(converted: np.ndarray, spans: Sequence[Span], first: int, length: float) -> list[Span]:
    """The runs of frames that are `converted`, within the `spans` of a recording of this length.

    The frames and the result count from the second `first`. A run that reaches an end of the recording goes on.
    """
    seconds = np.r_[-np.inf, np.arange(1, len(converted)) * HOP / SAMPLE_RATE, np.inf]
    times = [(seconds[run.start], seconds[run.stop]) for run in runs(converted) if converted[run.start]]
    asked = [(start - first if start else -math.inf, end - first if end < length else math.inf) for start, end in spans]
    shared = ((max(a, start), min(b, end)) for start, end in asked for a, b in times)
    return [span for span in shared if span[0] < span[1]]


def _finer_than_16_bits(audio: Samples) -> bool:
    return bool((audio[:: len(audio) // 50_000 + 1] * 32768 % 1).any())


def _people(engine: Engine, scope: Scope, sound: Sound, voices: list[Samples]) -> People:
    """They are counted over the whole recording. `voices` are the sides' own, which may be of an excerpt."""
    if len(voices[0]) < len(sound.wave):
        voices = [separate(engine, side.wave).voice for side in sound.sides]
    if scope.turns:
        return cast_by_turns(engine, voices, scope.voices, scope.turns, sound.name)
    return cast(engine, voices, scope.voices, scope.between or spans_of(None), sound.name)


def _audible(voice: Samples, speech: np.ndarray) -> np.ndarray:
    """Whatever the separator took for a voice must go, though it was too faint or too short to count as speech."""
    power = np.resize(frame_power(voice), len(speech))
    return speech | (power > 0.01 * power[speech].mean() if speech.any() else False)


def _mels(sides: Sequence[Speech], before: int, after: int) -> list[Samples]:
    """At each step the louder side's, (80, frames), with silence for the frames that were not worked on."""
    count = max(len(side.mels) for side in sides)  # one that stays as recorded takes no steps
    steps = ([side.mels[min(i, len(side.mels) - 1)] for side in sides] for i in range(count))
    loudest = (reduce(torch.maximum, step).T for step in steps)
    return [(F.pad(mel, (before, after), value=MEL_FLOOR) if before + after else mel).numpy() for mel in loudest]


def convert(engine: Engine, scope: Scope, sound: Sound, keep_steps: bool, advance: Advance) -> Conversion:
    """Each side of a call is converted by itself."""
    spans, generator = scope.between or spans_of(None), scope.settings.generator()
    first, last = _excerpt(sound, spans)
    samples = slice(first * SAMPLE_RATE, last * SAMPLE_RATE)
    frames = slice(samples.start // HOP, samples.start // HOP + len(sound.wave[samples]) // HOP + 1)
    keeps_background = sound.is_video if scope.keeps_background is None else scope.keeps_background
    keeps = keeps_background or scope.between is not None or None in scope.voices
    parts = _SEPARATING, _REMIXING, 1 - _SEPARATING - _REMIXING * keeps
    separating, remixing, converting = (scaled(advance, part / len(sound.sides)) for part in parts)
    song = scope.settings.intonation == "exact"
    parted = [separate(engine, side.wave[samples], keeps, song, separating) for side in sound.sides]
    people = _people(engine, scope, sound, [each.voice for each in parted]) if scope.by_person else None

    def convert_side(side: int, voice: Samples, mask: Tensor | None) -> tuple[Speech, Replacement]:
        if people:
            who, speaking = people.who[side, frames], people.speech[side, frames]
            speech = convert_people(engine, scope.voices, voice, who, generator, keep_steps, converting)
            turns = runs(who)
        else:
            recording = analyse(engine, voice)
            speech = convert_speech(engine, scope.settings, recording, generator, keep_steps, converting)
            speaking, turns = recording.dynamics.speech, recording.dynamics.turns
            who = np.zeros(len(speaking), int)
        converted = np.isin(who, [person for person, each in enumerate(scope.voices) if each])
        replaced = _replaced(converted, spans, first, sound.seconds)
        return speech, Replacement(replaced, _audible(voice, speaking), turns, mask)

    made, replacements = zip(*(convert_side(side, *parted.pop(0)) for side in range(len(sound.sides))), strict=True)
    mels = _mels(made, frames.start, len(sound.wave) // HOP + 1 - frames.stop)
    steps = tuple(mels) if keep_steps else ()
    if not keeps:
        rate, shares = scope.sample_rate or max(sound.rate, SAMPLE_RATE), np.abs(sound.weights[sound.weights != 0])
        wave = made[0].wave if len(made) == 1 else shares @ np.array([side.wave for side in made])
        audio = at_rate(engine, wave, rate, sound.seconds, generator)
        advance(1)
        return Conversion(audio, rate, mels[-1], mels[0], steps, None, Origin.of(sound, rate))

    rate = scope.sample_rate or sound.rate
    audio, here = sound.as_recorded(rate), slice(first * rate, last * rate)
    origin, background = Origin.of(sound, rate, _finer_than_16_bits(audio)), audio.copy() if keeps_background else None
    for side, speech, replacement in zip(sound.sides, made, replacements, strict=True):
        voice = blocks_at_rate(engine, speech.wave, rate, generator, remixing)
        behind = None if background is None else background[here, side.channels]
        remix(audio[here, side.channels], behind, rate, side.weights, replacement, voice)
    if audio.shape[1] == 1:
        audio, background = audio[:, 0], None if background is None else background[:, 0]
    advance(1)
    return Conversion(audio, rate, mels[-1], mels[0], steps, background, origin)
