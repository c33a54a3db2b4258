"""Microphones and loudspeakers, through PortAudio, with queues that never let the delay grow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..support.errors import VoiceGradError
from .mel import Samples

BLOCK = 0.01  # seconds
_CUSHION, _MOST = 0.04, 0.2  # seconds that playback keeps in hand, and that any queue holds
_PATIENCE = 3  # seconds without a sound from a device, after which it counts as gone


class Backlog:
    """Samples on their way between a device's thread and ours. When it is full, the oldest are lost."""

    def __init__(self, rate: int) -> None:
        self.rate, self.dropouts = rate, 0
        self._samples, self._changed = np.zeros(0, np.float32), threading.Condition()
        self._playing, self._least, self._played = False, rate, 0

    def put(self, samples: Samples) -> None:
        with self._changed:
            self._samples = np.concatenate([self._samples, samples])
            if len(self._samples) > _MOST * self.rate:
                self._samples, self.dropouts = self._samples[-round(_CUSHION * self.rate) :], self.dropouts + 1
            self._changed.notify_all()

    def take_all(self) -> Samples:
        """What there is, as soon as there is any; or nothing, if none comes."""
        with self._changed:
            self._changed.wait_for(lambda: len(self._samples), _PATIENCE)
            samples, self._samples = self._samples, self._samples[:0]
            return samples

    def wait_for_room(self) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: len(self._samples) < _MOST * self.rate / 2, _PATIENCE)

    def play(self, count: int, trim: bool = True) -> Samples:
        """Exactly `count`, at once. After running dry it is silent until it has a cushion again."""
        cushion = round(_CUSHION * self.rate)
        with self._changed:
            if self._playing and len(self._samples) < count:
                self._playing, self.dropouts = False, self.dropouts + 1
            elif len(self._samples) >= count + cushion:
                self._playing = True
            if not self._playing:
                return np.zeros(count, np.float32)
            samples, self._samples = self._samples[:count], self._samples[count:]
            self._least, self._played = min(self._least, len(self._samples)), self._played + count
            if self._played >= self.rate:  # what a whole second never needed is only delay
                if trim and self._least > cushion + BLOCK * self.rate:
                    self._samples = self._samples[self._least - cushion :]
                self._least, self._played = self.rate, 0
            self._changed.notify_all()
            return samples


def _sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError as error:
        raise VoiceGradError("Sound devices need sounddevice. Install the project with its `live` extra.") from error
    except OSError as error:
        raise VoiceGradError(
            f"Sound devices need PortAudio ({error}). Install it: `apt install libportaudio2` on Debian and Ubuntu, "
            "`dnf install portaudio` on Fedora, `brew install portaudio` on macOS."
        ) from error
    return sounddevice


def device_list() -> list[str]:
    return str(_sounddevice().query_devices()).splitlines() or ["There are no sound devices."]


@contextmanager
def _opened(kind: str, name: str | None, rate: int, callback: Any) -> Iterator[Any]:
    library, device = _sounddevice(), int(name) if name and name.isdecimal() else name
    try:
        channels = min(library.query_devices(device, kind)[f"max_{kind}_channels"], 2)
        make = library.InputStream if kind == "input" else library.OutputStream
        stream = make(rate, round(BLOCK * rate), device, channels, "float32", 3 * BLOCK, callback=callback)
        stream.start()
    except (library.PortAudioError, ValueError, OverflowError) as error:
        which = f"the {kind} device {name!r}" if name else f"the default {kind} device"
        raise VoiceGradError(
            f"Cannot open {which} at {rate} Hz: {' '.join(str(error).split())}. `voicegrad live --list-devices` "
            f"lists those for --{kind}-device, and --sample-rate sets another rate."
        ) from error
    try:
        yield stream
    finally:
        stream.close()


class Microphone:
    def __init__(self, name: str | None, rate: int) -> None:
        self.backlog = Backlog(rate)
        self.opened = _opened("input", name, rate, self._heard)

    def _heard(self, samples: np.ndarray, count: int, clock: Any, status: Any) -> None:
        self.backlog.dropouts += bool(status)
        self.backlog.put(np.nan_to_num(samples.mean(1), posinf=0, neginf=0))

    def blocks(self) -> Iterator[Samples]:
        while len(samples := self.backlog.take_all()):
            yield samples
        raise VoiceGradError("The input device stopped sending sound. Check that it is still plugged in.")


class Loudspeaker:
    def __init__(self, name: str | None, rate: int, paced: bool) -> None:
        """With `paced`, the source can wait, as a file can, so nothing is ever skipped."""
        self.backlog, self._paced = Backlog(rate), paced
        self.opened = _opened("output", name, rate, self._wanted)

    def _wanted(self, samples: np.ndarray, count: int, clock: Any, status: Any) -> None:
        self.backlog.dropouts += bool(status)
        samples[:] = self.backlog.play(count, not self._paced)[:, None]

    def write(self, samples: Samples) -> None:
        size = round(BLOCK * self.backlog.rate)
        for start in range(0, len(samples), size):
            if self._paced and not self.backlog.wait_for_room():
                raise VoiceGradError("The output device stopped taking sound. Check that it is still plugged in.")
            self.backlog.put(samples[start : start + size])

    def finish(self) -> None:
        """Let what was written be heard."""
        self.write(np.zeros(round(_MOST * self.backlog.rate), np.float32))
