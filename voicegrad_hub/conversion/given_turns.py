"""Turns that the user gives in place of the diarizer's: a list, or a file in NIST's RTTM format."""

import math
import numbers
import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..audio.mel import HOP, SAMPLE_RATE
from ..support.errors import VoiceGradError
from ..support.validation import decoded, read_small
from .people import Turn

Turns = Sequence[Turn] | str | os.PathLike[str]

_OTHER_RECORDS = "SPKR-INFO SEGMENT NOSCORE NO_RT_METADATA LEXEME NON-LEX NON-SPEECH FILLER EDIT IP SU CB A/P".split()
_COLLAR = 0.25  # seconds by which the ends of a turn may be off


def rttm(turns: Sequence[Turn], recording: str) -> str:
    """One line a turn. A person's label is their number."""
    name = "_".join(recording.split()) or "recording"
    return "".join(
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {person} <NA> <NA>\n" for start, end, person in turns
    )


def _parsed(text: str) -> list[Turn]:
    """Labels that are numbers from 0 are kept. Any others are numbered as they first speak."""
    rows, recordings = [], set()
    for number, fields in enumerate(map(str.split, unicodedata.normalize("NFC", text).split("\n")), 1):
        if not fields or fields[0].startswith((";", "#")) or fields[0].upper() in _OTHER_RECORDS:
            continue
        try:
            start, length, label = float(fields[3]), float(fields[4]), fields[7]
        except (IndexError, ValueError):
            start = length = math.nan
        if not (fields[0].upper() == "SPEAKER" and 0 <= start < math.inf and 0 <= length < math.inf):
            raise VoiceGradError(f"line {number} is not like 'SPEAKER talk 1 12.5 3.0 <NA> <NA> ada <NA> <NA>'")
        recordings.add(fields[1])
        rows += [(start, start + length, label)] * (length > 0)
    if not rows:
        raise VoiceGradError("it has no SPEAKER lines")
    if len(recordings) > 1:
        raise VoiceGradError(f"it describes {len(recordings)} recordings. Keep only the lines of this one")
    labels = list(dict.fromkeys(label for _, _, label in sorted(rows)))
    numbered = "0" in labels and all(label.isdecimal() for label in labels)
    return [(start, end, int(label) if numbered else labels.index(label)) for start, end, label in rows]


def _checked(turn: Any) -> Turn:
    start, end, person = turn if isinstance(turn, tuple | list) and len(turn) == 3 else (None,) * 3
    timed = isinstance(start, numbers.Real) and isinstance(end, numbers.Real) and 0 <= float(start) < float(end)
    if not (timed and isinstance(person, numbers.Integral) and int(person) >= 0):
        raise VoiceGradError(f"A turn is a start and an end in seconds, and a person counted from 0, not {turn!r}.")
    return float(turn[0]), float(turn[1]), int(turn[2])


def turns_of(given: Turns) -> list[Turn]:
    """In the order of their starts."""
    if isinstance(given, str | os.PathLike):
        try:
            return sorted(_parsed(decoded(read_small(Path(given)))))
        except (OSError, VoiceGradError) as error:
            cause = (error.strerror or str(error)).lower() if isinstance(error, OSError) else error
            raise VoiceGradError(f"Cannot read the turns in {given}: {cause}.") from error
    if not isinstance(given, tuple | list) or not given:
        raise VoiceGradError(f"turns must be an RTTM file, or a list of (start, end, person), not {given!r}.")
    return sorted(map(_checked, given))


def who_speaks(turns: Sequence[Turn], converted: Sequence[bool], frames: int) -> np.ndarray:
    """Each frame's person. `converted` says for each person whether they have a new voice.

    A word in the wrong voice is a smaller harm than one left in a real voice. So an overlap goes to somebody who is
    converted, and so does whatever is in no turn, beyond the collar.
    """
    time, who = np.arange(frames) * HOP / SAMPLE_RATE, np.full(frames, -1)
    for start, end, person in sorted(turns, key=lambda turn: converted[turn[2]]):  # the last to be written wins
        who[slice(*np.searchsorted(time, (start, end)))] = person

    def nearest(among: np.ndarray) -> np.ndarray:
        """Each frame's nearest, of those that are `among` them."""
        places = np.flatnonzero(among)
        return places[np.searchsorted((places[1:] + places[:-1]) / 2, np.arange(frames))]

    if not (changed := (who >= 0) & np.array(converted)[who]).any():
        raise VoiceGradError("None of the turns in the recording is of a person who has a voice in the list.")
    closest = nearest(who >= 0)
    return np.where(np.abs(time[closest] - time) <= _COLLAR, who[closest], who[nearest(changed)])
