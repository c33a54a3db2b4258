"""The terminal of `voicegrad live`: its keys, what they control, and the status line."""

import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ..support.terminal import say
from ..support.text import printable

if TYPE_CHECKING:
    from ..audio.mel import Samples
    from ..conversion.stream import Stream

_KEY = re.compile(r"\x1b[\[O][0-9;]*[@-~]|[\x00\xe0].|.", re.DOTALL)  # a terminal's sequence, Windows's, or a letter
_ARROWS = {"A": "up", "B": "down", "C": "right", "D": "left", "H": "up", "P": "down", "M": "right", "K": "left"}


def keys_in(typed: str) -> list[str]:
    """Letters and arrows. No other key's sequence is taken for letters."""
    found = []
    for key in _KEY.findall(typed):
        if len(key) == 1:
            found.append(key.lower())
        elif key[-1] in ("ABCD" if key[0] == "\x1b" else "HPMK"):
            found.append(_ARROWS[key[-1]])
    return found


@contextmanager
def keyboard() -> Iterator[Callable[[], list[str]] | None]:
    """Yield a function that gives the keys since it was last called, or None if there is no terminal to read."""
    if not sys.stderr.isatty():  # nobody would see what a key had done
        yield None
    elif sys.platform == "win32":
        import msvcrt

        def pressed() -> list[str]:
            typed = ""
            while msvcrt.kbhit():
                typed += msvcrt.getwch()
                typed += msvcrt.getwch() if typed[-1] in "\x00\xe0" else ""
            return keys_in(typed)

        yield pressed
    else:
        with _terminal() as terminal:
            yield None if terminal is None else lambda: keys_in(_typed(terminal))


def _typed(terminal: int) -> str:
    import select

    return os.read(terminal, 256).decode("ascii", "ignore") if select.select([terminal], [], [], 0)[0] else ""


@contextmanager
def _terminal() -> Iterator[int | None]:
    """Its descriptor, while it neither echoes nor waits for Enter. Standard input may be carrying sound."""
    import termios
    import tty

    with ExitStack() as stack:
        terminal = None
        with suppress(OSError, termios.error):
            if not sys.stdin.isatty():
                stack.callback(os.close, found := os.open("/dev/tty", os.O_RDONLY))
            else:
                found = sys.stdin.fileno()
            if not _in_the_background(found):
                stack.callback(termios.tcsetattr, found, termios.TCSAFLUSH, termios.tcgetattr(found))
                tty.setcbreak(terminal := found)
        yield terminal


def _in_the_background(terminal: int) -> bool:
    """A job there is stopped if it touches the terminal."""
    with suppress(OSError):
        return os.tcgetpgrp(terminal) != os.getpgrp()
    return False


_VOICE = {"n": 1, "right": 1, "p": -1, "left": -1}
_PITCH = {"+": 1, "=": 1, "up": 1, "-": -1, "_": -1, "down": -1}
_FADE = 0.01  # seconds


class Desk:
    def __init__(
        self,
        stream: "Stream",
        voices: list[tuple[str, Any]],
        chosen: int,
        pitch: float,
        real_voice_key: bool = False,
        formants: float = 0.0,
    ) -> None:
        """`voices` are names, each with what `set_voice` takes."""
        self.stream, self.voices, self.chosen, self.pitch = stream, voices, chosen, pitch
        self.real_voice_key, self.muted, self.real = real_voice_key, False, False
        self.formants = formants
        self._gains = {"heard": 1.0, "converted": 1.0, "real": 0.0}

    def keys(self) -> str:
        real = "r, your real voice; " * self.real_voice_key
        return f"Keys: n or p, the next or previous voice; + or -, the pitch; m, mute; {real}q, quit."

    def press(self, key: str) -> None:
        self.muted ^= key == "m"
        self.real ^= key == "r" and self.real_voice_key
        if key in _VOICE or key in _PITCH:
            self.chosen = (self.chosen + _VOICE.get(key, 0)) % len(self.voices)
            self.pitch = min(max(self.pitch + _PITCH.get(key, 0), -12), 12)
            self.stream.set_voice(self.voices[self.chosen][1], pitch_shift=self.pitch, formant_shift=self.formants)

    @property
    def exposed(self) -> bool:
        return self.real and not self.muted

    def status(self) -> str:
        if self.exposed:
            return "!! YOUR REAL VOICE IS GOING OUT !!"
        if self.muted:
            return "MUTED (then REAL VOICE)" if self.real else "MUTED"
        return f"{printable(self.voices[self.chosen][0])[:20]}, pitch {self.pitch:+g}"

    def _faded(self, name: str, on: bool, block: "Samples") -> "Samples":
        steps = np.arange(len(block) + 1, dtype=np.float32) / (_FADE * self.stream.sample_rate)
        gains = (self._gains[name] + (steps if on else -steps)).clip(0, 1)
        self._gains[name] = float(gains[-1])
        return block * gains[1:]

    def mixed(self, block: "Samples") -> "Samples":
        """What goes out for this block. The stream hears nothing that is said while muted, or it would follow later."""
        converted = self.stream.push(self._faded("heard", not self.muted, block))
        return self._faded("converted", not (self.muted or self.real), converted) + self._faded(
            "real", self.exposed, block
        )


_REFRESH = 0.25  # seconds of sound
_ALARM, _PLAIN = "\x1b[1;37;41m", "\x1b[0m"  # white on red


def _decibels(peak: float) -> float:
    return 20 * math.log10(max(peak, 1e-5))


class Meter:
    """It shows what is going out, the input's level, the load and the dropouts."""

    def __init__(self, desk: Desk, dropouts: Callable[[], int]) -> None:
        self.desk, self.dropouts = desk, dropouts
        self.sound = self.work = self.peak = self.loudest = 0.0
        self.shown, self.status = (0.0, 0.0), desk.status()

    def add(self, block: "Samples", work: float) -> None:
        self.sound, self.work = self.sound + len(block) / self.desk.stream.sample_rate, self.work + work
        self.peak = max(self.peak, float(abs(block).max(initial=0)))
        self.loudest = max(self.loudest, self.peak)
        changed, self.status = self.status != self.desk.status(), self.desk.status()
        if (changed or self.sound >= self.shown[0] + _REFRESH) and sys.stderr.isatty():
            load, level = (self.work - self.shown[1]) / max(self.sound - self.shown[0], 1e-9), _decibels(self.peak)
            bar, width = "#" * min(round(10 + level / 6), 10), shutil.get_terminal_size().columns - 1
            line = f"{self.status} | level [{bar:10}] {level:4.0f} dB, load {load:4.0%}, dropouts {self.dropouts()}"
            line = line[:width].ljust(width)
            # Older Windows consoles would print the codes.
            colour = self.desk.exposed and sys.platform != "win32"
            print(f"\r{_ALARM}{line}{_PLAIN}" if colour else f"\r{line}", end="", file=sys.stderr, flush=True)
            self.shown, self.peak = (self.sound, self.work), 0.0

    def close(self) -> None:
        if self.shown[0]:
            print(file=sys.stderr)
        say(
            f"Converted {self.sound:.1f} s. Peak level {_decibels(self.loudest):.0f} dB, "
            f"load {self.work / max(self.sound, 1e-9):.0%}, dropouts {self.dropouts()}."
        )
