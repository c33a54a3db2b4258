"""What a stream learns about its speaker as it goes: their pitch, their level, and whether they are talking."""

import math

import numpy as np

from ...audio.mel import Samples
from ...audio.speech_level import SPEECH_RMS
from ..analysis.loudness import CEILING

_PITCH_MEMORY = 400  # voiced frames
_LEVEL_MEMORY, _LEVEL_PRIOR = 120, 20  # steps of speech
_OPENING, _STAYING = 0.75, 0.4  # the chance of speech that opens the gate, and that keeps it open
_HOLD, _FADE = 25, 8  # steps


class Register:
    """The running centre and spread of the speaker's log F0."""

    def __init__(self) -> None:
        self._count, self._centre, self._spread, self._last = 0, 0.0, 0.12, 0.0

    def rise(self, median: float) -> float:
        """A voice's pitch over the speaker's."""
        return median / math.exp(self._centre) if self._count else 1.0

    def melody(self, f0: float, sure: bool, voiced: bool, spread: float) -> float:
        """The next frame's log F0 about the speaker's centre, narrowed towards a voice's `spread`."""
        off = math.log(f0) - self._centre
        if sure and voiced:
            self._count = min(self._count + 1, _PITCH_MEMORY)
            # An octave error must not drag the centre, but the first frames have nothing else to go by.
            step = off if self._count < 8 else min(max(off, -0.35), 0.35)
            self._centre += step / self._count
            self._spread += (1.25 * min(abs(off), 0.35) - self._spread) / (self._count + 40)
        if sure and self._count:
            self._last = (math.log(f0) - self._centre) * min(max(spread / max(self._spread, 1e-3), 0.6), 1)
        return self._last


class Gate:
    """Open during speech and its short pauses, where a floor that came and went would be heard."""

    def __init__(self) -> None:
        self._left = 0

    def opening(self, speech: float) -> float:
        """From 0 to 1, after one more step with this chance of speech."""
        self._left = (
            _HOLD + _FADE if speech > (_STAYING if self._left > _FADE else _OPENING) else max(self._left - 1, 0)
        )
        return min(self._left / _FADE, 1) ** 2


class Level:
    """Gives the converted speech the loudness of the last seconds of the source's."""

    def __init__(self) -> None:
        self._theirs = self._ours = self._heard = self._gain = 0.0
        self._ducking = 1.0

    def apply(self, made: Samples, source: Samples, guess: float, speech: float, opening: float) -> Samples:
        """`guess` is the source's RMS as the listener has it, which serves until there has been some speech."""
        kept = 1 - speech / _LEVEL_MEMORY
        self._theirs = kept * self._theirs + speech * float(source.var())
        self._ours = kept * self._ours + speech * float(made.var())
        self._heard = min(self._heard + speech, 2 * _LEVEL_PRIOR)
        prior = _LEVEL_PRIOR - self._heard / 2 + 1e-3
        gain = opening * math.sqrt((self._theirs + prior * guess**2) / (self._ours + prior * SPEECH_RMS**2))
        most = CEILING / (float(np.abs(made).max()) + 1e-12)
        self._ducking = min(self._ducking**0.99, most / (gain + 1e-30))
        before, self._gain = min(self._gain, most), gain * self._ducking
        return made * np.linspace(before, self._gain, len(made), dtype=np.float32)
