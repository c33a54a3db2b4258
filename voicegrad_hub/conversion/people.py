"""Who speaks when: the diarizer's embeddings, clustered bottom-up, and followed through time by Viterbi."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from ..audio.mel import HOP, SAMPLE_RATE, Samples
from ..audio.pieces import Piece, track
from ..networks.speaker import STRIDE
from ..support.text import clock
from .curves import SECOND, runs, smooth, viterbi
from .engine import Engine
from .loudness import levelled, levelling

MOST_PEOPLE = 8
LEAST_SECONDS = 1.5  # of speech, for somebody to be counted
# Cosines between two clusters, above which they count as one person: by default; where one person may sound unlike
# themselves, as in a shout or on another day; and where the user says that there are two.
ALIKE, SURELY_APART, ONE_PERSON = 0.86, 0.66, 0.92
_BLOCK = 8  # frames of speech that go to one person together
_WINDOW, _CLUSTERS = 12, 32  # blocks in one of the first clusters; and how many of those there are at most
_STRAY = 1.1  # seconds of speech whose embedding is as much the words' as the speaker's
_CHANGE, _IN_A_PAUSE = 1.1, 0.45  # the cost of a change of speaker, in cosines of a block
_DOUBT, _EAGERNESS = 0.1, 0.4  # in favour of a person who is converted: a cosine, and what those costs are scaled by

Turn = tuple[float, float, int]


@dataclass(frozen=True)
class People:
    """People count from 0, as they first speak. Both arrays are (sides, frames); only a call has several sides."""

    who: np.ndarray  # a pause is shared out between the turns before and after it
    speech: np.ndarray

    @property
    def count(self) -> int:
        return int(self.who.max()) + 1

    def turns(self) -> list[Turn]:
        """From each turn's first word to its last, in seconds. In a call, a long pause ends a turn too."""
        found, frames = [], self.who.shape[1]
        for who, speech in zip(self.who, self.speech, strict=True):
            spoken = np.flatnonzero(speech)
            ends = (np.diff(who[spoken]) != 0) | (np.diff(spoken) > (SECOND if len(self.who) > 1 else frames))
            for turn in filter(len, np.split(spoken, np.flatnonzero(ends) + 1)):
                start, end = (float(min(at, frames - 1) * HOP / SAMPLE_RATE) for at in (turn[0], turn[-1] + 1))
                found.append((start, end, int(who[turn[0]])))
        return sorted(found)


def times(turns: list[Turn], most: int = 8) -> str:
    listed = ", ".join(f"{clock(start)} to {clock(end)}" for start, end, _ in turns[:most])
    return listed + f" and {len(turns) - most} more times" * (len(turns) > most)


def ask_for_voices(others: list[Turn]) -> str:
    """The end of a refusal, for the turns of people who have no place in a list of voices."""
    return f"The others speak at {times(others)}. Give each a voice, or None (- in --people) to leave one as recorded."


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _sums(vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A row for each label that occurs."""
    return (labels == np.unique(labels)[:, None]).astype(vectors.dtype) @ vectors


def _first_centres(blocks: np.ndarray) -> np.ndarray:
    """More than there are people: each window's own, or for many windows k-means from the farthest apart."""
    windows = _unit(np.array([part.sum(0) for part in np.array_split(blocks, -(-len(blocks) // _WINDOW))]))
    centres = windows[:1]
    while len(centres) < min(len(windows), _CLUSTERS):
        centres = np.concatenate([centres, windows[[(windows @ centres.T).max(1).argmin()]]])
    for _ in range(3):
        centres = _unit(_sums(windows, (windows @ centres.T).argmax(1)))
    return centres


class Clusters(NamedTuple):
    """One guess at who is there."""

    sums: np.ndarray  # of each cluster's embeddings, (clusters, width)
    seconds: np.ndarray
    sides: np.ndarray

    @property
    def likeness(self) -> np.ndarray:
        """Cosines, corrected for how far a few words pull an embedding from its speaker's. -1 cannot be merged."""
        centres = _unit(self.sums) * np.sqrt(1 + _STRAY / self.seconds)[:, None]
        return np.where(np.triu(self.sides[:, None] == self.sides, 1), centres @ centres.T, -1)

    @property
    def too_short(self) -> np.ndarray:
        return (self.seconds < LEAST_SECONDS) & (np.bincount(self.sides)[self.sides] > 1)

    def merged(self) -> "Clusters":
        """Two that are alike become one; or else the shortest joins its nearest; or else the nearest two."""
        likeness = self.likeness
        if likeness.max() < ALIKE and self.too_short.any():
            shortest = np.arange(len(likeness)) == np.where(self.too_short, self.seconds, np.inf).argmin()
            likeness = np.where(shortest | shortest[:, None], likeness, -1)
        kept, gone = np.unravel_index(likeness.argmax(), likeness.shape)
        labels = np.where((rows := np.arange(len(likeness))) == gone, kept, rows)
        return Clusters(_sums(self.sums, labels), _sums(self.seconds, labels), np.delete(self.sides, gone))


class Diarization:
    """A recording's speech in short blocks, and its clusterings, from many people down to one on each side."""

    def __init__(self, engine: Engine, sides: Sequence[tuple[Samples, np.ndarray, np.ndarray]]) -> None:
        """Each side is a waveform, which of its frames are speech, and their power."""
        self._speech, self._power = np.array([side[1] for side in sides]), [side[2] for side in sides]
        self._frames, embeddings, own = list[np.ndarray](), list[np.ndarray](), list[int]()
        for number, (wave, speech, power) in enumerate(sides):
            stretches = (np.arange(run.start, run.stop) for run in runs(speech) if speech[run.start])
            blocks = [block for each in stretches for block in np.array_split(each, -(-len(each) // _BLOCK))]
            frames = _embeddings(engine, wave, levelling(power, speech, quick=True)) if blocks else np.zeros(0)
            embeddings += [frames[block].sum(0) for block in blocks]
            self._frames, own = self._frames + blocks, own + [number] * len(blocks)
        self._sides, self.guesses = np.array(own), list[Clusters]()
        if not own:
            return
        self._blocks = np.array(embeddings) / (np.linalg.norm(embeddings, axis=1).mean() + 1e-12)
        pauses = [0, *(after[0] - before[-1] for before, after in pairwise(self._frames))]
        self._costs = np.interp(pauses, (1, SECOND // 4), (_CHANGE, _IN_A_PAUSE))
        centres = {side: _first_centres(self._blocks[self._sides == side]) for side in np.unique(own)}
        owners = np.repeat(list(centres), [len(each) for each in centres.values()])
        self.guesses.append(self._refined(Clusters(np.concatenate(list(centres.values())), 0 * owners, owners)))
        while (likeness := self.guesses[-1].likeness.max()) > -1:
            merged = self.guesses[-1].merged()
            self.guesses.append(merged if likeness > ONE_PERSON else self._refined(merged))

    def _path(self, clusters: Clusters, bonus: np.ndarray | float = 0.0, eagerness: float = 1.0) -> np.ndarray:
        """Each block's cluster."""
        scores = self._blocks @ _unit(clusters.sums).T + bonus
        return viterbi(scores - 1e3 * (self._sides[:, None] != clusters.sides), eagerness * self._costs)

    def _refined(self, clusters: Clusters) -> Clusters:
        """From the blocks that each of them wins. One that wins none is gone."""
        path, seconds = self._path(clusters), np.array([len(block) for block in self._frames]) / SECOND
        return Clusters(_sums(self._blocks, path), _sums(seconds, path), clusters.sides[np.unique(path)])

    def count(self, alike: float = ALIKE, most: int | None = None) -> int:
        """The most people of whom no two are `alike`. Unless `most` is given, each must have something to say."""
        for guess in self.guesses:
            plausible = most is not None or not guess.too_short.any()
            if plausible and len(guess.sums) <= (most or MOST_PEOPLE) and guess.likeness.max() <= alike:
                return len(guess.sums)
        return len(self.guesses[-1].sums) if self.guesses else 1

    def people(self, count: int, converted: Sequence[bool] = ()) -> People:
        """Fewer, if some would have no turn. A doubtful stretch goes to one of those who are `converted`.

        A word in the wrong voice is a smaller harm than one that is left in a real voice.
        """
        who = np.zeros(self._speech.shape, int)
        if not self.guesses:
            return People(who, self._speech)
        guess = next((guess for guess in self.guesses if len(guess.sums) <= count), self.guesses[-1])
        used, firsts, path = np.unique(self._path(guess), return_index=True, return_inverse=True)
        order = np.argsort([self._frames[block][0] for block in firsts], kind="stable")
        guess, path = Clusters(*(part[used[order]] for part in guess)), order.argsort()[path]
        if not (favoured := np.array([*converted, *[True] * len(used)])[: len(used)]).all():
            path = self._path(guess, _DOUBT * favoured, _EAGERNESS)
        for side in np.unique(self._sides):
            blocks, quiet = np.flatnonzero(self._sides == side), smooth(self._power[side], 4)
            who[side] = path[blocks[0]]
            for block in blocks[np.flatnonzero(np.diff(path[blocks]))]:  # each change is at the quietest moment near
                first, last = self._frames[block][-1], self._frames[block + 1][0]
                first, last = (first + 1, last + 1) if last - first > _BLOCK else (max(first - 3, 1), last + 4)
                who[side, first + quiet[first:last].argmin() :] = path[block + 1]
        return People(who, self._speech)


def _embeddings(engine: Engine, wave: Samples, gain: np.ndarray) -> np.ndarray:
    """One for each frame."""

    def read(piece: Piece) -> list[torch.Tensor]:
        assert engine.networks.diarizer
        heard = levelled(wave, gain, piece).to(engine.device)
        return [engine.networks.diarizer(heard).repeat_interleave(STRIDE, 0)]

    return track(len(gain), read)[0].numpy()
