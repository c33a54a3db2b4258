"""Where one person stops and another starts.

A lively speaker's pitch may leap an octave, and noise may change anyone's timbre. So a new turn needs both to change.
Only voiced, spoken frames are evidence, and the lengths here count those.
"""

import math
from bisect import bisect_left, bisect_right
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...audio.mel import N_MELS, Samples, band_edges
from .curves import SECOND, smooth
from .speech import spoken

_BANDS = 20
_GRAIN = 10  # frames; a change is looked for this often, and wherever voicing breaks
_SHORTEST = 40  # frames of a turn
_NEAR = 100  # frames on each side by which a change is found,
_FAR = 300  # and by which it is judged
_PAUSE = 30  # the evidence that a pause is worth, since that is where people take turns
# One speaker's timbre differs by `_CHANCE` from the words alone, and by `_DRIFT` a frame however much is said.
_CHANCE, _DRIFT = 95, 0.42
# Semitones between two turns' medians, and how many times that difference in timbre they then need.
_INTERVALS, _PROOF = (1.0, 2.0, 5.0, 8.0), (2.5, 1.2, 1.0, 0.85)
_SURE, _CONVERSATION = 1.35, 20 * SECOND  # a weaker change counts only this near to one that is so strong


@cache
def _bands() -> Samples:
    """Averages of mel bands that are wide enough to hide a speaker's harmonics, (N_MELS, _BANDS)."""
    hz = band_edges()[1:-1]
    centres = np.interp(np.linspace(0, N_MELS - 2, _BANDS), np.arange(N_MELS), hz)
    weights = np.exp(-0.5 * np.minimum(((hz[:, None] - centres) / np.maximum(150, 0.04 * centres)) ** 2, 50))
    return (weights / weights.sum(0)).astype(np.float32)


def timbre(mel: Tensor) -> Tensor:
    """A log10 (frames, N_MELS) to its envelope in dB, whatever its level, (frames, _BANDS)."""
    envelope = 10 * ((mel * np.log(100)).exp() @ torch.from_numpy(_bands())).log10()
    return envelope - envelope.mean(-1, keepdim=True)


def _middle(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2])


class _Evidence:
    """The statistics of any stretch of the spoken frames. A place is an index into `cuts`."""

    def __init__(self, envelope: np.ndarray, semitones: np.ndarray, cuts: list[int]) -> None:
        self.semitones, self.cuts = semitones, cuts
        rows = np.column_stack([np.ones(len(envelope)), envelope, semitones])
        self.moments = np.zeros((len(cuts), rows.shape[1], rows.shape[1]))  # of everything before each place
        for place, (first, last) in enumerate(pairwise(cuts), 1):
            self.moments[place] = self.moments[place - 1] + rows[first:last].T @ rows[first:last]

    def change(self, first: int, place: int, last: int, pitch: bool) -> float:
        """Twice the log likelihood that is gained by giving each side of `place` its own mean.

        The sides share a covariance, so a difference counts for little along the lines on which vowels differ.
        """
        size = _BANDS + pitch
        left, both = self.moments[place] - self.moments[first], self.moments[last] - self.moments[first]
        count, share = both[0, 0], left[0, 0] / both[0, 0]
        mean = both[0, 1 : size + 1] / count
        covariance = both[1 : size + 1, 1 : size + 1] / count - mean[:, None] * mean
        covariance.flat[:: size + 1] += 1  # dB², which keeps a few frames from fitting too well
        step = left[0, 1 : size + 1] / left[0, 0] - mean
        return -count * math.log1p(-share / (1 - share) * step @ np.linalg.solve(covariance, step))

    def around(self, place: int, frames: int, first: int, last: int) -> tuple[int, int]:
        """The places that are so many frames before and after, but no further than `first` and `last`."""
        at = self.cuts[place]
        return max(bisect_right(self.cuts, at - frames) - 1, first), min(bisect_left(self.cuts, at + frames), last)

    def strength(self, first: int, place: int, last: int) -> float:
        """Above 1, two people speak on the two sides of `place`."""
        first, last = self.around(place, _FAR, first, last)
        left, right = (self.semitones[self.cuts[a] : self.cuts[b]] for a, b in ((first, place), (place, last)))
        expected = _CHANCE + _DRIFT * 4 / (1 / len(left) + 1 / len(right))
        proof = np.interp(abs(_middle(left) - _middle(right)), _INTERVALS, _PROOF)
        proof *= np.interp(min(len(left), len(right)), (_SHORTEST, _NEAR), (1.25, 1))  # one odd word is nobody new
        return float(self.change(first, place, last, pitch=False) / expected / proof)

    def best(self, first: int, place: int, last: int, bonus: np.ndarray) -> int:
        """The likeliest place near this one for the change between two turns."""
        near = range(*self.around(place, _NEAR // 2, first, last))
        room = [at for at in near if self.cuts[first] + _SHORTEST <= self.cuts[at] <= self.cuts[last] - _SHORTEST]
        first, last = self.around(place, _FAR, first, last)
        return max(room, key=lambda at: self.change(first, at, last, pitch=True) + bonus[at])


def _candidates(evidence: _Evidence, bonus: np.ndarray) -> list[int]:
    """The places of greatest change, at least a shortest turn apart."""
    cuts = evidence.cuts

    def change(place: int) -> float:
        first, last = evidence.around(place, _NEAR, 0, len(cuts) - 1)
        return evidence.change(first, place, last, pitch=True) + bonus[place]

    free, chosen = np.ones(cuts[-1], bool), []
    for place in sorted(range(bisect_left(cuts, _SHORTEST), bisect_right(cuts, cuts[-1] - _SHORTEST)), key=change)[
        ::-1
    ]:
        if free[cuts[place]]:
            free[cuts[place] - _SHORTEST + 1 : cuts[place] + _SHORTEST] = False
            chosen.append(place)
    return sorted(chosen)


def _prune(evidence: _Evidence, places: list[int], least: float) -> np.ndarray:
    """Join neighbouring turns, the most alike first, and give the changes' strengths. `places` includes both ends."""
    strengths = np.array([evidence.strength(*places[i : i + 3]) for i in range(len(places) - 2)])
    while len(strengths) and strengths[gone := int(strengths.argmin())] < least:
        del places[gone + 1]
        strengths = np.delete(strengths, gone)
        for i in range(max(gone - 1, 0), min(gone + 1, len(strengths))):
            strengths[i] = evidence.strength(*places[i : i + 3])
    return strengths


def find_turns(envelope: np.ndarray, f0: np.ndarray, voiced: np.ndarray, power: np.ndarray) -> list[slice]:
    """Each turn's frames, which together are all of them. `envelope` is the recording's `timbre`."""
    frames = spoken(f0, voiced)
    if len(frames) < 2 * _SHORTEST:
        return [slice(0, len(f0))]
    gaps = np.diff(frames, prepend=frames[0], append=frames[-1])
    cuts = np.union1d(np.flatnonzero(gaps != 1), np.arange(0, len(frames), _GRAIN))
    bonus = _PAUSE * np.minimum((gaps[cuts] - 1) / (SECOND / 3), 1)
    evidence = _Evidence(envelope[frames], 12 * np.log2(f0[frames]), cuts.tolist())
    places = [0, *_candidates(evidence, bonus), len(cuts) - 1]
    for least in (0.7, 1.0):
        _prune(evidence, places, least)
        for i in range(1, len(places) - 1):
            places[i] = evidence.best(places[i - 1], places[i], places[i + 1], bonus)
    strengths, changes = _prune(evidence, places, 1.0), cuts[places[1:-1]]
    sure = changes[strengths > _SURE]
    changes = changes[np.searchsorted(sure, changes - _CONVERSATION) < np.searchsorted(sure, changes + _CONVERSATION)]
    quiet = smooth(power, 4)
    joins = [int(a + 1 + quiet[a + 1 : b + 1].argmin()) for a, b in (frames[c - 1 : c + 1] for c in changes)]
    return [slice(*ends) for ends in pairwise([0, *joins, len(f0)])]
