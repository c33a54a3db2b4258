"""What of a source is converted, and into whom: its people, stretches of time, and whether its background stays."""

import math
import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..audio.mel import SAMPLE_RATE
from ..networks.config import Capabilities
from ..support.errors import AudioError, VoiceGradError, VoiceGradWarning
from ..support.text import clock
from .given_turns import Turns, turns_of
from .people import MOST_PEOPLE, Turn, ask_for_voices
from .settings import Settings, Speaker, resolve

Span = tuple[float, float]  # a start and an end, in seconds
Between = Span | Sequence[Span] | None


def _span(given: Any) -> Span:
    ends = tuple(given) if isinstance(given, tuple | list) else ()
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in ends):
        raise VoiceGradError(
            f"between must be a start and an end in seconds, such as (12, 30.5), or a list of such, not {given!r}."
        )
    if not 0 <= ends[0] < ends[1]:
        raise VoiceGradError(f"between must start at 0 or later, and before it ends, not {given!r}.")
    return float(min(ends[0], 1e9)), float(ends[1]) if ends[1] < 1e9 else math.inf  # no recording lasts so long


def spans_of(between: Between) -> list[Span]:
    """In order, with those that touch joined. None is the whole recording."""
    if between is None:
        return [(0.0, math.inf)]
    several = isinstance(between, tuple | list) and between and isinstance(between[0], tuple | list)
    spans: list[Span] = []
    for start, end in sorted(map(_span, between if several else [between])):
        if spans and start <= spans[-1][1]:
            start, end = spans[-1][0], max(spans.pop()[1], end)
        spans.append((start, end))
    return spans


def check_within(spans: Sequence[Span], seconds: float, name: str) -> None:
    if (start := spans[-1][0]) >= seconds:
        raise AudioError(f"Cannot use {name} from {clock(start)} on: it ends at {clock(seconds)}.")


Cast = Speaker | Sequence[Speaker | None]


@dataclass(frozen=True)
class Scope:
    voices: tuple[Settings | None, ...]  # None leaves a person as recorded
    by_person: bool  # otherwise the one voice is everybody's
    keeps_background: bool | None  # None is for a video only
    between: list[Span] | None
    sample_rate: int | None  # as it was asked for
    turns: list[Turn] | None  # in place of the diarizer's

    @property
    def settings(self) -> Settings:
        """The first voice's. The others differ only in the voice."""
        return next(filter(None, self.voices))

    def seeded(self, seed: int) -> "Scope":
        """With this seed, unless one was asked for."""
        if self.settings.seed is not None:
            return self
        return replace(self, voices=tuple(voice and replace(voice, seed=seed) for voice in self.voices))


def scope_of(
    capabilities: Capabilities,
    speakers: list[str],
    cast: Cast,
    background: str | None = None,
    between: Between = None,
    sample_rate: int | None = None,
    turns: Turns | None = None,
    **settings: Any,
) -> Scope:
    """Refuse what would not work. `VoiceGrad.convert` describes the arguments."""
    if not isinstance(background, str | None) or background not in ("drop", "keep", None):
        raise VoiceGradError(f"background must be 'drop' or 'keep', not {background!r}.")
    if background == "keep":
        capabilities.require("separates", speakers)
    voices: list[Any] = [cast]
    if by_person := isinstance(cast, list | tuple):
        if turns is None:
            capabilities.require("tells_people_apart", speakers)
        voices = list(*voices)
        if len(voices) > MOST_PEOPLE or all(voice is None for voice in voices):
            raise VoiceGradError(f"A list of voices has 1 to {MOST_PEOPLE} places, and at least one is not None.")
    if turns is not None and not by_person:
        raise VoiceGradError("turns need a list of voices, with one for each person (--people on the command line).")
    given = None if turns is None else turns_of(turns)
    if others := [turn for turn in given or () if turn[2] >= len(voices)]:
        raise VoiceGradError(
            f"The turns have more people than the list has voices ({len(voices)}). {ask_for_voices(others)}"
        )
    rate = SAMPLE_RATE if sample_rate is None else sample_rate
    chosen = tuple(
        None if by_person and voice is None else resolve(capabilities, speakers, voice, sample_rate=rate, **settings)
        for voice in voices
    )
    if rate > SAMPLE_RATE and not capabilities.top_band:
        message = f"This checkpoint has no top band, so its {SAMPLE_RATE} Hz result is only resampled to {rate} Hz."
        warnings.warn(message, VoiceGradWarning, stacklevel=3)
    keeps = None if background is None and capabilities.separates else background == "keep"
    spans = None if between is None else spans_of(between)
    return Scope(chosen, by_person, keeps, spans, None if sample_rate is None else int(rate), given)
