"""The status line of `voicegrad live`."""

import math
import shutil
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from ...support.terminal import say
from .desk import Desk

if TYPE_CHECKING:
    from ...audio.mel import Samples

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
