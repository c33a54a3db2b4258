"""A source from end to end: its voice is taken out, converted, and put back with whatever is to be kept."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
import torch.nn.functional as F

from ..audio.mel import HOP, MEL_FLOOR, SAMPLE_RATE, Samples
from ..audio.reading import Sound
from ..audio.speech_level import frame_power
from .analysis.recording import analyse
from .analysis.separation import separate
from .casting import cast, cast_by_turns, convert_people
from .engine import Engine
from .output_rate import at_rate, blocks_at_rate
from .pipeline import convert_speech
from .remix import Replacement, remix
from .result import Conversion, Origin
from .scope import Scope
from .spans import Span, check_within, spans_of

_GRID = 2  # seconds, which are a whole number of frames, and of samples at any rate
_SEPARATING, _REMIXING = 0.1, 0.25  # roughly their shares of the time


def _excerpt(sound: Sound, spans: Sequence[Span]) -> tuple[int, int]:
    """The whole seconds that are worked on: from the first span to the last, and some more for the networks to hear."""
    check_within(spans, sound.seconds, sound.name)
    start, end = spans[0][0], min(spans[-1][1], sound.seconds)
    return max(int((start - 1) // _GRID), 0) * _GRID, math.ceil((end + 1) / _GRID) * _GRID


def _runs(labels: np.ndarray) -> list[slice]:
    return [slice(*ends) for ends in pairwise([0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)])]


def _replaced(converted: np.ndarray, spans: Sequence[Span], first: int, length: float) -> list[Span]:
    """The runs of frames that are `converted`, within the `spans` of a recording of this length.

    The frames and the result count from the second `first`. A run that reaches an end of the recording goes on.
    """
    seconds = np.r_[-np.inf, np.arange(1, len(converted)) * HOP / SAMPLE_RATE, np.inf]
    runs = [(seconds[run.start], seconds[run.stop]) for run in _runs(converted) if converted[run.start]]
    asked = [(start - first if start else -math.inf, end - first if end < length else math.inf) for start, end in spans]
    shared = ((max(a, start), min(b, end)) for start, end in asked for a, b in runs)
    return [span for span in shared if span[0] < span[1]]


def _finer_than_16_bits(audio: Samples) -> bool:
    return bool((audio[:: len(audio) // 50_000 + 1] * 32768 % 1).any())


def _put_back(
    sound: Sound, rate: int, here: slice, keeps_background: bool, replacement: Replacement, voice: Iterable[Samples]
) -> tuple[Samples, Samples | None, Origin]:
    """The source at `rate`, with the new voice in the samples `here`; and all of that but the voice, if it is kept."""
    audio = sound.as_recorded(rate)
    origin = Origin.of(sound, rate, _finer_than_16_bits(audio))
    background = audio.copy() if keeps_background else None
    remix(audio[here], None if background is None else background[here], rate, sound.weights, replacement, voice)
    if audio.shape[1] > 1:
        return audio, background, origin
    return audio[:, 0], None if background is None else background[:, 0], origin


def convert(
    engine: Engine, scope: Scope, sound: Sound, keep_steps: bool, advance: Callable[[float], None]
) -> Conversion:
    """`advance` is told each share of the work as it is done."""
    spans = scope.between or spans_of(None)
    first, last = _excerpt(sound, spans)
    samples = slice(first * SAMPLE_RATE, last * SAMPLE_RATE)
    wave, generator = sound.wave[samples], scope.settings.generator()
    frames = slice(samples.start // HOP, samples.start // HOP + len(wave) // HOP + 1)
    keeps_background = sound.is_video if scope.keeps_background is None else scope.keeps_background
    keeps = keeps_background or scope.between is not None or None in scope.voices
    song = scope.settings.intonation == "exact"
    wave, mask = separate(engine, wave, keeps, song, lambda share: advance(share * _SEPARATING))

    def converting(share: float) -> None:
        advance(share * (1 - _SEPARATING - _REMIXING * keeps))

    if scope.by_person:
        everything = wave if len(wave) == len(sound.wave) else separate(engine, sound.wave).voice
        if scope.turns:
            people = cast_by_turns(engine, everything, scope.voices, scope.turns, sound.name)
        else:
            people = cast(engine, everything, scope.voices, spans, sound.name)
        who, speaking, turns = people.who[frames], people.speech[frames], _runs(people.who[frames])
        converted = np.isin(who, [person for person, voice in enumerate(scope.voices) if voice])
        speech = convert_people(engine, scope.voices, wave, who, generator, keep_steps, converting)
    else:
        recording = analyse(engine, wave)
        speaking, turns = recording.dynamics.speech, recording.dynamics.turns
        converted = np.ones(len(speaking), bool)
        speech = convert_speech(engine, scope.settings, recording, generator, keep_steps, converting)
        del recording
    # The mels line up with the whole source, and are silent where none of it was worked on.
    around = frames.start, len(sound.wave) // HOP + 1 - frames.stop
    mels = [(F.pad(mel.T, around, value=MEL_FLOOR) if any(around) else mel.T).numpy() for mel in speech.mels]
    steps = tuple(mels) if keep_steps else ()

    if not keeps:
        rate = scope.sample_rate or max(sound.rate, SAMPLE_RATE)
        audio = at_rate(engine, speech.wave, rate, sound.seconds, generator)
        advance(1)
        return Conversion(audio, rate, mels[-1], mels[0], steps, None, Origin.of(sound, rate))

    # Whatever the separator took for a voice must go, though it was too faint or too short to count as speech.
    power = np.resize(frame_power(wave), len(speaking))
    speaking = speaking | (power > 0.01 * power[speaking].mean() if speaking.any() else False)
    del wave
    rate = scope.sample_rate or sound.rate
    voice = blocks_at_rate(engine, speech.wave, rate, generator, lambda share: advance(share * _REMIXING))
    replacement = Replacement(_replaced(converted, spans, first, sound.seconds), speaking, turns, mask)
    here = slice(first * rate, last * rate)
    audio, background, origin = _put_back(sound, rate, here, keeps_background, replacement, voice)
    advance(1)
    return Conversion(audio, rate, mels[-1], mels[0], steps, background, origin)
