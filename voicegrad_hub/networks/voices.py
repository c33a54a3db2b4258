"""Voices that join a checkpoint after its training, or leave it."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO

import torch
from torch import Tensor

from ..support.errors import VoiceGradError
from ..support.files import writable
from ..support.text import spelt_as_in
from .bundle import Networks
from .config import Config, Voice
from .speakers import VOICE_WIDTH
from .voice_file import StoredVoice, voice_bytes, write_voice

PER_VOICE = ("pitch_range", "score.voices", "score.refinements", "score.kernels", "score.adapters")
_MARKED_CENTRES = 8


@dataclass(frozen=True, eq=False)
class LearnedVoice:
    """What `VoiceGrad.learn_voice` gives. It goes wherever a voice's id does, in the model that learned it."""

    seconds: float  # of speech that it was learned from
    row: Tensor = field(repr=False)  # as `acoustic.speakers` describes it
    pitch_range: Tensor = field(repr=False)
    made_for: str = field(repr=False)  # the networks' `signature`
    recording: Tensor | None = field(repr=False)  # the person's own speech, at 16 kHz
    # Synthetic speech in this voice, likewise. Until it is needed, this is the function that says it.
    sentences: "Tensor | Callable[[LearnedVoice], Tensor]" = field(repr=False)
    stored_with_recording: bool = field(default=False, repr=False)

    @classmethod
    def of(cls, stored: StoredVoice, say: "Callable[[LearnedVoice], Tensor]") -> "LearnedVoice":
        """`say` makes the sentences, where the file has a recording in their place."""
        seconds, made_for, recorded, pitch_range, row, speech = stored
        recording, sentences = (speech, say) if recorded else (None, speech)
        return cls(seconds, row, pitch_range, made_for, recording, sentences, recorded)

    def save(self, path: str | os.PathLike[str] | IO[bytes], keep_speech: bool | None = None) -> None:
        """Write a .voice file for `VoiceGrad.load_voice`, with speech from which other weights can learn it again.

        Args:
            path: Or a binary file object.
            keep_speech: Whether that is the person's own recording, which anyone who has the file can then play.
                Otherwise it is three synthetic sentences. By default, only a file that had a recording keeps it.
        """
        recorded = self.stored_with_recording if keep_speech is None else keep_speech
        if (speech := self.recording if recorded else self._said()) is None:
            raise VoiceGradError("That voice has no recording to keep: its file held only synthetic sentences.")
        stored = StoredVoice(self.seconds, self.made_for, recorded, self.pitch_range, self.row, speech)
        if isinstance(path, str | os.PathLike):
            write_voice(Path(path), stored)
        else:
            writable(path).write(voice_bytes(stored))

    def _said(self) -> Tensor:
        return self.sentences if isinstance(self.sentences, Tensor) else self.sentences(self)

    def __getstate__(self) -> dict[str, object]:
        """A voice that goes to another process must not take its model along."""
        return {**vars(self), "sentences": self._said()}

    def suits(self, networks: Networks) -> bool:
        """Whether what was learned can be used as it is."""
        same = networks.has_acoustic_model and self.made_for == signature(networks)
        return same and len(self.row) == networks.speakers.row_size

    def row_for(self, networks: Networks) -> Tensor:
        if not self.suits(networks):
            raise VoiceGradError(
                "That voice was learned by a model with other weights. Save it, and load it with this one's load_voice."
            )
        return self.row

    def rows(self, networks: Networks) -> dict[str, Tensor]:
        parts = self.row_for(networks)[None].tensor_split([VOICE_WIDTH, networks.speakers.refined_size], dim=1)
        return dict(zip(PER_VOICE, (self.pitch_range[None], *parts), strict=False))


def signature(networks: Networks) -> str:
    """A hash of weights that change with any training that outdates a voice's row, and not when a voice is added."""
    if not networks.has_acoustic_model:
        return ""
    marks = [networks.acoustic.stack.blocks[0].get_parameter("taps").detach()]
    if networks.kernel:
        marks.append(networks.kernel.centres[:_MARKED_CENTRES])
    return hashlib.sha256(torch.cat(marks).bfloat16().float().cpu().numpy().tobytes()).hexdigest()


def from_a_clip(networks: Networks) -> list[bool]:
    """For each voice. Only those that were learned from a clip have styles of their own."""
    if not networks.has_acoustic_model or (refinements := networks.speakers.refinements) is None:
        return [False] * len(networks.pitch_range)
    return refinements[:, : networks.speakers.refinement_sizes[0]].any(-1).tolist()


def trained_voices(networks: Networks, by: Tensor) -> list[int]:
    """The voices that are not from a clip, or all if there are none, in the order of their values in `by`."""
    order, learned = by.argsort().tolist(), from_a_clip(networks)
    return [voice for voice in order if not learned[voice]] or order


def added_later(config: Config, networks: Networks) -> list[str]:
    """The ids of the voices that the checkpoint was not trained with."""
    trained = len(config.voices) - config.added_voices
    return [config.speakers[i] for i, learned in enumerate(from_a_clip(networks)) if learned or i >= trained]


def _blank(config: Config) -> Networks:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return Networks(config).eval()


def check_name(config: Config, name: str) -> None:
    if not isinstance(name, str) or not name.strip():
        raise VoiceGradError(f"The voice needs a name, as text, not {name!r}.")
    if spelt_as_in(name, config.speakers) in config.speakers:
        raise VoiceGradError(f"The name {name!r} is taken. The model has: {', '.join(config.speakers)}.")


def joined(config: Config, networks: Networks, voice: Voice, rows: dict[str, Tensor]) -> tuple[Config, Networks]:
    """New networks, on the CPU, with one more voice. `rows` has its entry in the PER_VOICE tensors that it uses."""
    check_name(config, voice.id)
    weights = {name: weight.float().cpu() for name, weight in networks.state_dict().items()}
    adapted = bool(config.added_voices or "score.adapters" in rows)  # those with adapters must stay the last
    config = replace(config, voices=(*config.voices, voice), added_voices=config.added_voices + adapted)
    larger = _blank(config)
    for name, fresh in larger.state_dict().items():
        if name in PER_VOICE:
            weights[name] = torch.cat([weights.get(name, fresh[:0]), rows.get(name, fresh[-1:]).half().float().cpu()])
    larger.load_state_dict(weights)
    return config, larger


def removed(config: Config, networks: Networks, name: str) -> tuple[Config, Networks]:
    """New networks, on the CPU, with one voice fewer."""
    if (name := spelt_as_in(str(name), config.speakers)) not in config.speakers:
        raise VoiceGradError(f"Unknown voice {name!r}. The voices are: {', '.join(config.speakers)}.")
    if len(config.voices) == 1:
        raise VoiceGradError(f"{name!r} is the only voice, and a model needs one. Add another first.")
    weights = {key: weight.float().cpu() for key, weight in networks.state_dict().items()}
    place = config.speakers.index(name) - len(config.voices)  # from the end, where the voices with adapters are
    for key in PER_VOICE:
        if key in weights and len(rows := weights[key]) >= -place:
            weights[key] = rows[torch.arange(-len(rows), 0) != place]
    # Only training reads the recording sessions' codes, and nothing says which of them are this voice's.
    sessions = config.sessions if name in added_later(config, networks) else 0
    if "score.sessions" in weights:
        weights["score.sessions"] = weights["score.sessions"][:sessions]
    voices, adapted = tuple(voice for voice in config.voices if voice.id != name), config.added_voices >= -place
    config = replace(
        config, voices=voices, added_voices=config.added_voices - adapted, sessions=sessions, evaluation=None
    )
    smaller = _blank(config)
    smaller.load_state_dict({key: weights[key] for key in smaller.state_dict()})
    return config, smaller
