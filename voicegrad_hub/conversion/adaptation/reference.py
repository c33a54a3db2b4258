"""The speech in a reference, from which a voice is learned."""

import numbers
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ...audio.decoding.reading import Source, read_timed
from ...audio.mel import HOP, SAMPLE_RATE, Samples
from ...networks.acoustic.pitch import Pitch
from ...support.errors import AudioError, VoiceGradWarning
from ..analysis.curves import widen
from ..analysis.people import STRANGERS, Voices, times
from ..analysis.recording import Recording, analyse, source_mel
from ..analysis.separation import separate
from ..engine import Engine
from .bandwidth_extension import extend
from .faults import CLIPPED, NARROW, bandwidth, clipped_share
from .voice_files import holds_a_voice, read_voice

LEAST_SECONDS, MOST_SECONDS = 2, 90  # of speech
SEARCHED_SECONDS = 600  # of a reference, from its start
_SECOND = SAMPLE_RATE / HOP  # frames
_STRETCH = 20 * SAMPLE_RATE  # samples that are analysed at once
_WINDOW = 95  # frames over which speech is told from music: 1.5 s
_PAUSE = 10  # frames of a pause that are kept on each side of speech


class Passage(NamedTuple):
    """Speech without its long pauses, levelled, and its mel without its room. Each tensor has a row a frame."""

    mel: Tensor
    pitch: Pitch
    voiced: Tensor
    wave: Tensor  # (frames, HOP)
    seconds: float  # of speech
    room: float  # how much the mel enhancer changed the mel, as a mean of log10 magnitudes


def listed(reference: Source | Sequence[Source]) -> Sequence[Source]:
    several = isinstance(reference, list | tuple) and not any(isinstance(part, numbers.Real) for part in reference)
    return cast(Sequence[Source], reference if several else [reference])


def read_reference(reference: Source | Sequence[Source]) -> list[Samples]:
    """The first SEARCHED_SECONDS of one recording or several. A voice file gives the speech that it carries."""
    waves, left = [], SEARCHED_SECONDS * SAMPLE_RATE
    for source in listed(reference):
        if left > 0:
            stored = read_voice(source).speech if holds_a_voice(source) else None
            wave = read_timed(source, first=left / SAMPLE_RATE)[0] if stored is None else stored.numpy()
            waves.append(wave[:left])
            left -= len(waves[-1])
    if not waves:
        raise AudioError("Found 0 seconds of speech: the list of references is empty.")
    return waves


def _windows(curve: np.ndarray) -> np.ndarray:
    return sliding_window_view(np.pad(curve, _WINDOW // 2, "symmetric"), _WINDOW)


def talking(recording: Recording, mel: Tensor) -> np.ndarray:
    """The frames of `Dynamics.speech` that are not music or a machine.

    Talk glides in pitch where notes hold or jump, and its syllables change the spectrum's tilt several times a second.
    """
    voiced, cents = recording.dynamics.voiced, 1200 * recording.pitch.f0.log2().numpy()
    step = np.abs(np.diff(cents, prepend=cents[0]))
    gliding = voiced & (step > 8) & (step < 150)
    tilt = (mel[:, 8:32].amax(-1) - mel[:, 56:].amax(-1)).numpy()
    moves = _windows(gliding).sum(-1) > np.maximum(0.4 * _windows(voiced).sum(-1), 5)
    return recording.dynamics.speech & moves & (_windows(tilt).std(-1) > 0.2)


class _Frames(NamedTuple):
    """Speech and its short pauses, with a row a frame."""

    heard: Tensor  # the mel
    clean: Tensor  # and that without its room
    f0: Tensor
    voicing: Tensor
    voiced: Tensor
    speech: Tensor
    wave: Tensor
    clipped: Tensor  # the `clipped_share` of the stretch that it is from,
    room: Tensor  # and how much the enhancer changed that
    place: Tensor  # in the recordings, end to end

    def where(self, kept: np.ndarray) -> "_Frames":
        return _Frames(*(part[torch.from_numpy(kept)] for part in self))


def _speech_in(engine: Engine, wave: Samples, start: int) -> _Frames:
    recording = analyse(engine, separate(engine, wave).voice)
    mel = source_mel(recording)
    speech = talking(recording, mel)
    cleaner = engine.networks.cleaner
    clean = cleaner(mel[None].to(engine.device))[0].cpu() if cleaner else mel
    frames = torch.from_numpy(np.pad(recording.wave, (0, len(mel) * HOP - len(wave)))).view(-1, HOP)
    levelled = frames * torch.from_numpy(recording.gain).float()[:, None]
    flags = torch.from_numpy(recording.dynamics.voiced), torch.from_numpy(speech)
    clipped, place = torch.full((len(mel),), clipped_share(wave, speech)), start // HOP + torch.arange(len(mel))
    kept = widen(speech, _PAUSE)
    room = (clean - mel)[torch.from_numpy(kept)].abs().mean().expand(len(mel))
    return _Frames(mel, clean, *recording.pitch, *flags, levelled, clipped, room, place).where(kept)


def _one_person(engine: Engine, frames: _Frames, several: bool) -> tuple[_Frames, list[str]]:
    """The frames of whoever speaks most, and a word on any others."""
    speech, power = frames.speech.numpy(), frames.wave.square().mean(-1).numpy()
    if not engine.networks.diarizer or not speech.any():
        return frames, []
    people = Voices(engine, frames.heard, speech, power).estimated(STRANGERS)
    if people.count == 1:
        return frames, []
    main, seconds = np.bincount(people.who[speech]).argmax(), frames.place.numpy() / _SECOND
    spoken = np.flatnonzero(speech)
    runs = np.split(spoken, np.flatnonzero(np.diff(people.who[spoken] == main)) + 1)
    others = [(seconds[run[0]], seconds[run[-1]], 1) for run in runs if people.who[run[0]] != main]
    return frames.where(people.who == main), [
        f"More than one person speaks in the reference, so the voice is that of the one who speaks most. Left out"
        f"{', counting through the clips end to end' * several}: {times(others)}."
    ]


def _poor_sound(frames: _Frames, highest: float) -> list[str]:
    found = []
    if highest < NARROW:
        found.append(
            f"The reference is narrow-band, as from a telephone: it has nothing above about {highest / 1000:.1f} kHz. "
            "The rest is guessed, so the voice will be less like its owner. Record them directly, at 16 kHz or more."
        )
    if frames.clipped.mean() > CLIPPED:
        found.append(
            "The reference is clipped: it was recorded too loud. The voice will be rough and unlike its owner. "
            "Record it again with less gain, or further from the microphone."
        )
    return found


def gather_speech(engine: Engine, waves: Sequence[Samples], most: float = MOST_SECONDS, again: bool = False) -> Passage:
    """About the first `most` seconds of one person's speech in some recordings, joined.

    What would mislead is told in warnings, unless this is a voice's own speech `again`.
    """
    found, start = list[_Frames](), 0
    for part in (part for wave in waves for part in np.array_split(wave, -(-len(wave) // _STRETCH))):
        if sum(int(each.speech.sum()) for each in found) < most * _SECOND:
            found.append(_speech_in(engine, part, start))
        start += len(part)
    frames, faults = _Frames(*map(torch.cat, zip(*found, strict=True))), list[str]()
    if not again:
        frames, faults = _one_person(engine, frames, len(waves) > 1)
    if (seconds := int(frames.speech.sum()) / _SECOND) < (LEAST_SECONDS / 2 if again else LEAST_SECONDS):
        raise AudioError(
            f"Found {int(10 * seconds) / 10} seconds of speech{' by one person' * bool(faults)} in the reference, "
            f"and a voice needs at least {LEAST_SECONDS}. Silence, music and whispers don't count."
        )
    highest = bandwidth(frames.wave.flatten().numpy())
    for fault in [] if again else faults + _poor_sound(frames, highest):
        warnings.warn(fault, VoiceGradWarning, stacklevel=3)
    room = float(frames.room[frames.speech].double().mean())
    mel, pitch = frames.clean, Pitch(frames.f0, frames.voicing)
    if highest < NARROW:
        mel = extend(engine, mel, pitch, frames.voiced, frames.wave, highest)
    return Passage(mel, pitch, frames.voiced, frames.wave, seconds, room)
