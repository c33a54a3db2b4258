"""Voices from outside a checkpoint, and adding them to one."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

import torch
from torch import Tensor

from ..networks.config import Config, VoiceEntry
from ..networks.models import Networks
from ..networks.voices import Voice, joined
from ..support.errors import VoiceGradError
from ..support.files import writable
from ..support.text import spelt_as_in
from .voice_file import StoredVoice, voice_bytes, write_voice


@dataclass(frozen=True, eq=False)
class LearnedVoice:
    """What `learn_voice`, `new_voice` and `blend` give. It goes wherever a voice's id does, in the model that made it.

    Attributes:
        seconds: Of the speech that it was learned from; 0 for a new voice or a blend.
        needs_consent: Whether any of it was learned from a person who is not one of the model's trained voices.
    """

    seconds: float
    needs_consent: bool
    parameters: Voice = field(repr=False)
    made_for: str = field(repr=False)  # the networks' `signature`
    # Synthetic speech in this voice, at 16 kHz. Until it is needed, this is the function that says it.
    sentences: "Tensor | Callable[[LearnedVoice], Tensor]" = field(repr=False)
    recording: Tensor | None = field(default=None, repr=False)  # the person's own speech, likewise
    stored_with_recording: bool = field(default=False, repr=False)

    def save(self, path: str | os.PathLike[str] | IO[bytes], keep_speech: bool | None = None) -> None:
        """Write a .voice file for `VoiceGrad.load_voice`, with speech from which other weights can learn it again.

        Args:
            path: Or a binary file object.
            keep_speech: Whether that is the person's own recording, which anyone who has the file can then play.
                Otherwise it is three synthetic sentences. By default, only a file that had a recording keeps it.
        """
        recorded = self.stored_with_recording if keep_speech is None else keep_speech
        if (speech := self.recording if recorded else self._said()) is None:
            raise VoiceGradError("That voice has no recording to keep, only synthetic sentences.")
        row, pitch_range = self.parameters.flat()[0, :-2], self.parameters.pitch_range[0]
        stored = StoredVoice(self.seconds, self.made_for, recorded, self.needs_consent, pitch_range, row, speech)
        if isinstance(path, str | os.PathLike):
            write_voice(Path(path), stored)
        else:
            writable(path).write(voice_bytes(stored))

    def _said(self) -> Tensor:
        return self.sentences if isinstance(self.sentences, Tensor) else self.sentences(self)

    def __getstate__(self) -> dict[str, object]:
        """A voice that goes to another process must not take its model along."""
        return {**vars(self), "sentences": self._said()}

    def for_networks(self, networks: Networks, signature: str) -> Voice:
        """`signature` is theirs."""
        if self.made_for != signature or self.parameters.code.shape[1] != networks.voices.code.shape[1]:
            raise VoiceGradError(
                "That voice was learned by a model with other weights. Save it, and load it with this one's load_voice."
            )
        return self.parameters.to(networks.device)


def check_name(config: Config, name: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise VoiceGradError(f"The voice needs a name, as text, not {name!r}.")
    if spelt_as_in(name, config.speakers) in config.speakers:
        raise VoiceGradError(f"The name {name!r} is taken. The model has: {', '.join(config.speakers)}.")


@torch.no_grad()
def with_voice(
    config: Config, networks: Networks, name: str, description: str, voice: LearnedVoice
) -> tuple[Config, Networks]:
    check_name(config, name)
    entry = VoiceEntry(name, description, "person" if voice.needs_consent else "nobody")
    voices = joined([networks.voices.all, voice.for_networks(networks, networks.signature())])
    return replace(config, voices=(*config.voices, entry)), networks.offering(voices)


@torch.no_grad()
def without_voice(config: Config, networks: Networks, name: str) -> tuple[Config, Networks]:
    if (name := spelt_as_in(str(name), config.speakers)) not in config.speakers:
        raise VoiceGradError(f"Unknown voice {name!r}. The voices are: {', '.join(config.speakers)}.")
    if not (kept := [row for row, id in enumerate(config.speakers) if id != name]):
        raise VoiceGradError(f"{name!r} is the only voice, and a model needs one. Add another first.")
    config = replace(config, voices=tuple(config.voices[row] for row in kept), evaluation=None)
    return config, networks.offering(networks.voices.all.rows(kept))
