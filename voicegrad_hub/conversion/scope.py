"""What of a source is converted, and into whom: its people, a stretch of time, and whether its background stays."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..audio.mel import SAMPLE_RATE
from ..networks.capabilities import Capabilities
from ..support.errors import VoiceGradError
from .analysis.people import MOST_PEOPLE
from .settings import Settings, Speaker, resolve

Cast = Speaker | Sequence[Speaker | None]


@dataclass(frozen=True)
class Scope:
    voices: tuple[Settings | None, ...]  # None leaves a person as recorded
    by_person: bool  # otherwise the one voice is everybody's
    keeps_background: bool
    between: tuple[float, float] | None  # seconds
    sample_rate: int | None  # as it was asked for

    @property
    def settings(self) -> Settings:
        """The first voice's. The others differ only in the voice."""
        return next(filter(None, self.voices))


def _stretch(between: Any) -> tuple[float, float]:
    ends = tuple(between) if isinstance(between, tuple | list) else ()
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in ends):
        raise VoiceGradError(f"between must be a start and an end in seconds, such as (12, 30.5), not {between!r}.")
    if not (0 <= ends[0] < ends[1] and math.isfinite(ends[0])):
        raise VoiceGradError(f"between must start at 0 or later, and before it ends, not {between!r}.")
    return float(ends[0]), float(ends[1])


def scope_of(
    capabilities: Capabilities,
    speakers: list[str],
    cast: Cast,
    background: str,
    between: Sequence[float] | None,
    sample_rate: int | None,
    **settings: Any,
) -> Scope:
    """Refuse what would not work. `VoiceGrad.convert` describes the arguments."""
    if not isinstance(background, str) or background not in ("drop", "keep"):
        raise VoiceGradError(f"background must be 'drop' or 'keep', not {background!r}.")
    if background == "keep":
        capabilities.require("separates", speakers)
    voices: list[Any] = [cast]
    if by_person := isinstance(cast, list | tuple):
        capabilities.require("tells_people_apart", speakers)
        voices = list(*voices)
        if len(voices) > MOST_PEOPLE or all(voice is None for voice in voices):
            raise VoiceGradError(f"A list of voices has 1 to {MOST_PEOPLE} places, and at least one is not None.")
    rate = SAMPLE_RATE if sample_rate is None else sample_rate
    chosen = tuple(
        None if by_person and voice is None else resolve(capabilities, speakers, voice, sample_rate=rate, **settings)
        for voice in voices
    )
    stretch = None if between is None else _stretch(between)
    return Scope(chosen, by_person, background == "keep", stretch, None if sample_rate is None else int(rate))
