"""The speech in a reference, from which a voice is learned."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ...audio.decoding.reading import Source, read_timed
from ...audio.mel import HOP, SAMPLE_RATE, Samples
from ...networks.acoustic.pitch import Pitch
from ...support.errors import AudioError
from ..analysis.curves import widen
from ..analysis.recording import Recording, analyse, source_mel
from ..engine import Engine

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
    room: float  # how much the cleaner changed the mel, as a mean of log10 magnitudes


def read_reference(reference: Source | Sequence[Source]) -> list[Samples]:
    """The first SEARCHED_SECONDS of one recording or several."""
    several = isinstance(reference, list | tuple) and not any(isinstance(part, numbers.Real) for part in reference)
    waves, left = [], SEARCHED_SECONDS * SAMPLE_RATE
    for source in cast(Sequence[Source], reference if several else [reference]):
        if left > 0:
            waves.append(read_timed(source, first=left / SAMPLE_RATE)[0][:left])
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


def _passage(engine: Engine, wave: Samples) -> Passage:
    recording = analyse(engine, wave)
    mel = source_mel(recording)
    speech = talking(recording, mel)
    cleaner = engine.networks.cleaner
    clean = cleaner(mel[None].to(engine.device))[0].cpu() if cleaner else mel
    kept = torch.from_numpy(widen(speech, _PAUSE))
    frames = torch.from_numpy(np.pad(recording.wave, (0, len(mel) * HOP - len(wave)))).view(-1, HOP)
    levelled = frames * torch.from_numpy(recording.gain).float()[:, None]
    pitch, voiced = Pitch(*(curve[kept] for curve in recording.pitch)), torch.from_numpy(recording.dynamics.voiced)
    room = float((clean - mel)[kept].abs().mean().nan_to_num())
    return Passage(clean[kept], pitch, voiced[kept], levelled[kept], speech.sum() / _SECOND, room)


def gather_speech(engine: Engine, waves: Sequence[Samples], most: float = MOST_SECONDS) -> Passage:
    """About the first `most` seconds of speech in some recordings, joined."""
    found: list[Passage] = []
    for part in (part for wave in waves for part in np.array_split(wave, -(-len(wave) // _STRETCH))):
        if sum(passage.seconds for passage in found) < most:
            found.append(_passage(engine, part))
    mel, pitch, voiced, wave, seconds, room = zip(*found, strict=True)
    if sum(seconds) < LEAST_SECONDS:
        raise AudioError(
            f"Found {int(10 * sum(seconds)) / 10} seconds of speech in the reference, and a voice needs at least "
            f"{LEAST_SECONDS}. Silence, music and whispers don't count."
        )
    f0, voicing = map(torch.cat, zip(*pitch, strict=True))
    overall = float(sum(seconds)), float(np.average(room, weights=seconds))
    return Passage(torch.cat(mel), Pitch(f0, voicing), torch.cat(voiced), torch.cat(wave), *overall)
