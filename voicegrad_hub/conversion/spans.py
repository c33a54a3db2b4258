"""`between`: the stretches of a recording that a user picks."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from ..support.errors import AudioError, VoiceGradError
from ..support.text import clock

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
