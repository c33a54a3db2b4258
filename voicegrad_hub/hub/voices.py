"""Voices from outside a checkpoint: their files, and adding them to one.

A `.voice` file is in the safetensors format.
Its metadata has `format`, `format_version`, `seconds`, `made_for`, `speech` and `sha256`, a hash of the tensors. Those
are `speech` at 16 kHz, from which any checkpoint can learn the voice, and `row` and `pitch_range`, which are what the
weights `made_for` learned. The metadata's `speech` says whether that is "synthetic" or "recorded". Version 1 lacks it,
and always holds a recording. `row` is the code and W, end to end. A voice that needs nobody's consent has the metadata
`consent`, as "needless".
"""

import hashlib
import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, NamedTuple

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from ..audio.sources import Source, name_of, opened
from ..networks.config import Config, VoiceEntry
from ..networks.models import Networks
from ..networks.voices import Voice, joined
from ..support.errors import AudioError, VoiceGradError
from ..support.files import replacing, writable
from ..support.text import spelt_as_in

SUFFIX, VERSION = ".voice", 2
HEAD = 1024  # bytes by which such a file is known
MOST_BYTES = 64 << 20
_FORMAT = "voicegrad-voice"
_TENSORS = ("pitch_range", "row", "speech")


class StoredVoice(NamedTuple):
    seconds: float
    made_for: str
    recorded: bool  # whether `speech` is the person's own
    needs_consent: bool
    pitch_range: Tensor
    row: Tensor
    speech: Tensor


def _digest(tensors: Mapping[str, Tensor]) -> str:
    return hashlib.sha256(b"".join(tensors[name].numpy().tobytes() for name in _TENSORS)).hexdigest()


def voice_bytes(voice: StoredVoice) -> bytes:
    halves = {name: getattr(voice, name).half().contiguous() for name in _TENSORS}
    metadata = {"format": _FORMAT, "format_version": VERSION, "seconds": voice.seconds, "made_for": voice.made_for}
    metadata["speech"] = "recorded" if voice.recorded else "synthetic"
    metadata |= {} if voice.needs_consent else {"consent": "needless"}
    return save(halves, {"sha256": _digest(halves), **{key: str(value) for key, value in metadata.items()}})


def write_voice(path: Path, voice: StoredVoice) -> None:
    if path.suffix.lower() != SUFFIX:
        raise VoiceGradError(f"Cannot write {path}: a voice file's name must end in {SUFFIX}.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, durable=True) as partial:
            partial.write_bytes(voice_bytes(voice))
    except OSError as error:
        raise VoiceGradError(f"Cannot write {path}: {(error.strerror or str(error)).lower()}.") from error


def is_voice(head: bytes) -> bool:
    return head[8:9] == b"{" and f'"{_FORMAT}"'.encode() in head[:HEAD]


def parse_voice(content: bytes, name: str) -> StoredVoice:
    """`name` is what errors call the file."""

    def refusal(cause: str) -> VoiceGradError:
        return VoiceGradError(f"Cannot read the voice {name}: {cause}.")

    if is_voice(content) and len(content) > MOST_BYTES:
        raise refusal(f"it is larger than the limit of {MOST_BYTES >> 20} MiB")
    if not is_voice(content):
        cut_short = len(content) < HEAD and content[8:9] in (b"", b"{")
        raise refusal("it is empty or truncated" if cut_short else "it is not a VoiceGrad voice file")
    try:
        metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
        if (version := int(metadata["format_version"])) <= VERSION:
            tensors, seconds = load(content), float(metadata["seconds"])
            halves = all(tensors[key].dtype == torch.float16 and tensors[key].ndim == 1 for key in _TENSORS)
            whole, made_for = halves and _digest(tensors) == metadata["sha256"], str(metadata["made_for"])
            recorded = version == 1 or {"recorded": True, "synthetic": False}[metadata["speech"]]
    except (SafetensorError, ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise refusal("it is truncated or damaged") from error
    if version > VERSION:
        raise refusal(
            f"it has the newer format_version {version}; this release reads up to {VERSION}. Upgrade voicegrad-hub"
        )
    usable = whole and math.isfinite(seconds) and all(tensors[key].isfinite().all() for key in _TENSORS)
    if not (
        usable and len(tensors["speech"]) and tensors["pitch_range"].shape == (2,) and tensors["pitch_range"].min() > 0
    ):
        raise refusal("it is damaged")
    needs_consent = recorded or metadata.get("consent") != "needless"
    return StoredVoice(seconds, made_for, recorded, needs_consent, *(tensors[key].float() for key in _TENSORS))


def _is_file(source: object) -> bool:
    return isinstance(source, str | os.PathLike | bytes | bytearray | memoryview) or hasattr(source, "read")


def _start(source: Source, size: int) -> bytes:
    with opened(source, 0) as file:
        assert not isinstance(file, tuple)
        return file.read(size)


def holds_a_voice(source: Source) -> bool:
    """By its name or its first bytes. A pipe cannot be looked into without being used up."""
    if name_of(source).lower().endswith(SUFFIX):
        return True
    with suppress(AudioError, OSError, ValueError):  # the reader of audio will name the cause
        return _is_file(source) and getattr(source, "seekable", lambda: True)() and is_voice(_start(source, HEAD))
    return False


def read_voice(source: Source) -> StoredVoice:
    name = name_of(source).replace("the audio", "file")
    if not _is_file(source):
        raise VoiceGradError(f"A voice is loaded from a path, bytes or a binary file, not {type(source).__name__}.")
    try:
        content = _start(source, MOST_BYTES + 1)
    except (AudioError, OSError) as error:
        raise VoiceGradError(
            f"Cannot read the voice {name}: {str(getattr(error, 'strerror', error)).lower()}."
        ) from error
    return parse_voice(content, name)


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
