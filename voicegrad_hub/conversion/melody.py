"""The pitch that a conversion is given: moved into the voice's range for speech, by octaves for a song."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from .analysis import Recording
from .curves import SECOND, smooth, viterbi, widen

_VIBRATO = 11  # frames in one cycle
_PAUSE = SECOND // 4  # frames without voicing that end a phrase
_LEAST, _JUDGED = SECOND, 3 * SECOND  # voiced frames: of the shortest song, and that are judged together
_SUNG, _SURE = 1.2, 0.6  # the steadiness above which a phrase counts as sung, and the most that one can be from it
# Costs, in seconds times steadiness: of a song at all, and of going between speech and song.
_UNUSUAL, _CHANGE, _IN_A_PAUSE = 0.7, 3.0, 1.0


def _windows(curve: np.ndarray, frames: int) -> np.ndarray:
    return sliding_window_view(np.pad(curve, frames // 2, "edge"), frames)


def _steadiness(semitones: np.ndarray, slope: np.ndarray, drift: np.ndarray) -> float:
    """Roughly the logarithm of a melody's range over its speed, and less if it mostly falls.

    `slope` is in semitones a second, and `drift` is the change over a cycle of vibrato, or infinite before a gap.
    """
    if not len(drift := drift[np.isfinite(drift)]):
        return -np.inf
    low, high = np.percentile(semitones, [15, 85])
    speed = np.sqrt((np.percentile(np.abs(slope), 45) + 0.2) * (np.percentile(drift, 25) + 0.03))
    return float(0.8 * np.log(high - low + 1) - np.log(speed) + np.tanh(slope / 4).mean())


def sung(f0: np.ndarray, voiced: np.ndarray) -> np.ndarray:
    """For each frame of one person's turn. It changes halfway between two phrases."""
    if len(frames := np.flatnonzero(voiced)) < _LEAST:
        return np.zeros(len(f0), bool)
    semitones = 12 * np.log2(f0)
    slope = SECOND * np.gradient(_windows(np.median(_windows(semitones, 9), axis=1), 5).mean(1))
    drift = np.full(len(f0), np.inf)
    drift[:-_VIBRATO] = np.where(voiced[_VIBRATO:], np.abs(semitones[_VIBRATO:] - semitones[:-_VIBRATO]), np.inf)

    whole = np.split(np.arange(len(frames)), np.flatnonzero(np.diff(frames) > _PAUSE) + 1)
    phrases = [part for each in whole for part in np.array_split(each, -(-len(each) // _JUDGED))]
    scores = np.zeros((len(phrases), 2))
    for row, phrase in zip(scores, phrases, strict=True):
        first = np.clip(phrase[len(phrase) // 2] - _JUDGED // 2, 0, max(len(frames) - _JUDGED, 0))
        near = frames[first : first + _JUDGED]
        steadiness = _steadiness(semitones[near], slope[near], drift[near])
        row[1] = np.clip(steadiness - _SUNG, -_SURE, _SURE) * len(phrase) / SECOND
    scores[0, 1] -= _UNUSUAL
    starts = np.array([phrase[0] for phrase in phrases])
    path = viterbi(scores, np.interp(frames[starts] - frames[starts - 1], (0, SECOND), (_CHANGE, _IN_A_PAUSE)))
    changes = (frames[starts[1:]] + frames[starts[1:] - 1] + 1) // 2
    return path[np.searchsorted(changes, np.arange(len(f0)), "right")].astype(bool)


_WHISPERED = 0.15  # speech with a smaller share of voiced frames has no melody to keep


def _is_whispered(recording: Recording) -> bool:
    return bool(recording.dynamics.voiced.sum() <= _WHISPERED * recording.dynamics.speech.sum())


def whispers(recording: Recording) -> Tensor:
    """1 in the frames of a whisper or a breathy laugh, which goes without a pitch for longer than any consonant."""
    speech, voiced = recording.dynamics.speech, recording.dynamics.voiced
    if _is_whispered(recording):
        return torch.ones(len(speech))
    pitched = smooth(voiced, SECOND // 4)
    lasting = smooth(speech & (pitched < 0.05), SECOND // 2) > 0.6
    return torch.from_numpy(smooth(widen(lasting, SECOND) & ~widen(pitched > 0.2, 4), 2)).float()


class Melody(NamedTuple):
    """Both are (frames,)."""

    f0: Tensor
    speaking: Tensor  # 1 where the voice is to add its own microprosody, and 0 where the notes must stay as they are


def moved_melody(recording: Recording, pitch_range: Tensor, songs_by_octaves: bool) -> Melody | None:
    """Each turn's F0 around a voice's median, or None for a whisper. `pitch_range` is a row of a `Voice`'s."""
    if _is_whispered(recording):
        return None
    (median, spread), parts = pitch_range, []
    for turn in recording.dynamics.turns:
        f0, voiced = recording.pitch.f0[turn], recording.dynamics.voiced[turn]
        song = sung(f0.numpy(), voiced) if songs_by_octaves else np.zeros_like(voiced)
        moved = _moved(f0, voiced & ~song, median, spread)
        if song.any():  # any other interval would put it out of tune with its band
            moved[song] = f0[song] * (median / f0[song & voiced].median()).log2().round().exp2()
        parts.append((moved, torch.from_numpy(~song).float()))
    return Melody(*map(torch.cat, zip(*parts, strict=True)))


_REGISTER, _EVERY = 2 * SECOND, 8  # voiced frames over which a register holds, and between those that are read
_INTONATION = np.log(2) / 6  # two semitones: a register stays this near the speaker's median in even speech


def _register(log_f0: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """How far the voice is raised or lowered for seconds on end, beyond intonation. `frames` are the voiced ones."""
    if len(frames) < _REGISTER:
        return np.zeros_like(log_f0)
    read = frames[::_EVERY]
    around = sliding_window_view(log_f0[read], _REGISTER // _EVERY)
    lasting = np.pad(np.median(around, axis=1), around.shape[1] // 2, "edge") - np.median(log_f0[frames])
    return np.interp(np.arange(len(log_f0)), read, lasting - lasting.clip(-_INTONATION, _INTONATION))


def _moved(f0: Tensor, voiced: np.ndarray, median: Tensor, spread: Tensor) -> Tensor:
    """A melody much wider than the target's own is narrowed, since the voice was never heard there. A shout is not."""
    log_f0, frames = f0.log().numpy(), np.flatnonzero(voiced if voiced.any() else ~voiced)
    melody = log_f0 - (register := _register(log_f0, frames))
    low, middle, high = np.quantile(melody[frames], [0.25, 0.5, 0.75]).tolist()
    narrowing = min(max(1.349 * float(spread) / max(high - low, 1e-3), 0.6), 1)
    return median * torch.from_numpy((melody - middle) * narrowing + register).float().exp()
