"""What the keys of `voicegrad live` control: the voice, the pitch, and what goes out."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...support.text import printable

if TYPE_CHECKING:
    from ...audio.mel import Samples
    from ...conversion.live.stream import Stream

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
