"""Live sound: microphones and loudspeakers, with queues that never let the delay grow, and raw pipes."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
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


def _under_wasapi(library: Any, kind: str, device: int | str | None) -> int | None:
    """The device's number there, if it is there.

    Windows lists each device once for each host API. Of those, WASAPI has the least delay, and whole names.
    """
    apis = [(number, api) for number, api in enumerate(library.query_hostapis()) if "WASAPI" in api["name"]]
    if not apis:
        return None
    (api, described), found = apis[0], {}
    if device is None:
        return number if (number := int(described[f"default_{kind}_device"])) >= 0 else None
    for number, each in enumerate(library.query_devices()):
        if each["hostapi"] == api and each[f"max_{kind}_channels"]:
            found[number] = each["name"]
    if isinstance(device, int):
        return device if device in found else None
    pattern = ".*".join(map(re.escape, device.lower().split()))  # as sounddevice matches a name
    found = {
        number: name for number, name in found.items() if re.search(pattern, f"{name}, {described['name']}".lower())
    }
    found = {number: name for number, name in found.items() if name.lower() == device.lower()} or found
    if len(found) > 1:
        raise ValueError(f"it could be {' or '.join(f'{number} ({name})' for number, name in found.items())}")
    return next(iter(found), None)


class _Device:
    kind: str

    def __init__(self, name: str | None, rate: int) -> None:
        self.backlog, self._asked = Backlog(rate), name
        self.name = name or "default"

    def _exchange(self, samples: np.ndarray, count: int) -> None:
        raise NotImplementedError

    def _callback(self, samples: np.ndarray, count: int, clock: Any, status: Any) -> None:
        self.backlog.dropouts += bool(status)
        self._exchange(samples, count)

    def _gone(self) -> VoiceGradError:
        doing = "sending" if self.kind == "input" else "taking"
        return VoiceGradError(
            f"The {self.kind} device {self.name!r} stopped {doing} sound. Check that it is still plugged in."
        )

    @contextmanager
    def opened(self) -> Iterator[None]:
        library, kind, name, rate = _sounddevice(), self.kind, self._asked, self.backlog.rate
        device, extra = int(name) if name and name.isdecimal() else name, {}
        try:
            if (number := _under_wasapi(library, kind, device)) is not None:
                # Otherwise WASAPI opens a device only at the rate that Windows mixes it at.
                device, extra = number, {"extra_settings": library.WasapiSettings(auto_convert=True)}
            described = library.query_devices(device, kind)
            self.name, channels = described["name"], min(described[f"max_{kind}_channels"], 2)
            make = library.InputStream if kind == "input" else library.OutputStream
            size = round(BLOCK * rate)
            stream = make(rate, size, device, channels, "float32", 3 * BLOCK, callback=self._callback, **extra)
            stream.start()
        except (library.PortAudioError, ValueError, OverflowError) as error:
            which = f"the {kind} device {name!r}" if name else f"the default {kind} device"
            raise VoiceGradError(
                f"Cannot open {which} at {rate} Hz: {' '.join(str(error).split())}. `voicegrad live --list-devices` "
                f"lists those for --{kind}-device, and --sample-rate sets another rate."
            ) from error
        try:
            yield
        finally:
            stream.close()


class Microphone(_Device):
    kind = "input"

    def _exchange(self, samples: np.ndarray, count: int) -> None:
        self.backlog.put(np.nan_to_num(samples.mean(1), posinf=0, neginf=0))

    def blocks(self) -> Iterator[Samples]:
        while len(samples := self.backlog.take_all()):
            yield samples
        raise self._gone()


class Loudspeaker(_Device):
    kind = "output"

    def __init__(self, name: str | None, rate: int, paced: bool) -> None:
        """With `paced`, the source can wait, as a file can, so nothing is ever skipped."""
        super().__init__(name, rate)
        self._paced, self._unasked = paced, 0

    def _exchange(self, samples: np.ndarray, count: int) -> None:
        self._unasked = 0
        samples[:] = self.backlog.play(count, not self._paced)[:, None]

    def write(self, samples: Samples) -> None:
        """A device that has died only stops asking for sound, so what is written meanwhile is counted."""
        size, rate = round(BLOCK * self.backlog.rate), self.backlog.rate
        self._unasked += len(samples) * (not self._paced)
        if self._unasked > _PATIENCE * rate:
            raise self._gone()
        for start in range(0, len(samples), size):
            if self._paced and not self.backlog.wait_for_room():
                raise self._gone()
            self.backlog.put(samples[start : start + size])

    def finish(self) -> None:
        """Let what was written be heard."""
        self.write(np.zeros(round(_MOST * self.backlog.rate), np.float32))


def from_pcm(data: bytes) -> Samples:
    return np.frombuffer(data, "<i2") / np.float32(32768)


def to_pcm(samples: Samples) -> bytes:
    return (samples * 32768).round().clip(-32768, 32767).astype("<i2").tobytes()


def pcm_blocks(pipe: BufferedIOBase) -> Iterator[Samples]:
    """Whatever has arrived, each time, until the pipe ends. A sample may be split between two reads."""
    half = b""
    while arrived := pipe.read1(4096):
        data = half + arrived
        whole = len(data) // 2 * 2
        half = data[whole:]
        yield from_pcm(data[:whole])
