"""Who speaks when: the speaker encoder's embeddings, clustered, and then followed from moment to moment."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from torch import Tensor

from ...audio.mel import HOP, SAMPLE_RATE
from ...networks.speaker import STRIDE
from ...support.text import clock
from ..engine import Engine
from .curves import SECOND, smooth, viterbi
from .recording import track

MOST_PEOPLE = 8
_BLOCK = 8  # frames of speech that go to one person together
_WINDOW = 12  # blocks that are heard together, to find the people
_TRIES, _ROUNDS = 8, 3  # of k-means from new centres, and of following them
_CHANGE, _IN_A_PAUSE = 1.1, 0.45  # the cost of a change of speaker, in cosines of a block
_STRAY = 0.8  # seconds of speech whose embedding is as much the words' as the speaker's
_LEAST_SECONDS = 1.5  # of speech, for somebody to be counted
ALIKE, SURELY_APART = 0.74, 0.66  # cosines between two people's embeddings, above which they are counted as one
STRANGERS = 0.6  # the same within a reference, whose clips may be from different days and microphones

Turn = tuple[float, float, int]


@dataclass(frozen=True)
class People:
    """People count from 0, as they first speak."""

    who: np.ndarray  # for each frame. A pause is shared out between the turns on each side.
    speech: np.ndarray
    likeness: float  # of the two who are most alike; 0 if there is only one

    @property
    def count(self) -> int:
        return int(self.who.max()) + 1

    def turns(self) -> list[Turn]:
        """From each turn's first word to its last, in seconds."""
        found = []
        for first, last in pairwise([0, *(np.flatnonzero(np.diff(self.who)) + 1), len(self.who)]):
            if len(spoken := first + np.flatnonzero(self.speech[first:last])):
                start, end = (float(frame * HOP / SAMPLE_RATE) for frame in (spoken[0], spoken[-1] + 1))
                found.append((start, min(end, (len(self.who) - 1) * HOP / SAMPLE_RATE), int(self.who[first])))
        return found


def times(turns: list[Turn], most: int = 8) -> str:
    listed = ", ".join(f"{clock(start)} to {clock(end)}" for start, end, _ in turns[:most])
    return listed + f" and {len(turns) - most} more times" * (len(turns) > most)


def ask_for_voices(others: list[Turn]) -> str:
    """The end of a refusal, for the turns of people who have no place in a list of voices."""
    return f"The others speak at {times(others)}. Give each a voice, or None (- in --people) to leave one as recorded."


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-12)


def _sums(vectors: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    return (labels == np.arange(count)[:, None]) @ vectors


def _k_means(windows: np.ndarray, count: int) -> np.ndarray:
    """The centres of the best of several tries, each begun from windows that are far apart."""
    rng, tries = np.random.default_rng(0), []
    for _ in range(_TRIES):
        centres = windows[[rng.integers(len(windows))]]
        while len(centres) < count:
            away = (1.001 - (windows @ centres.T).max(1).astype(float)) ** 3
            centres = np.concatenate([centres, windows[[rng.choice(len(windows), p=away / away.sum())]]])
        for _ in range(10):
            centres = _unit(_sums(windows, (windows @ centres.T).argmax(1), count))
        tries.append(centres)
    return max(tries, key=lambda centres: float((windows @ centres.T).max(1).sum()))


class Voices:
    """A recording's speech, in blocks, with an embedding for each."""

    def __init__(self, engine: Engine, mel: Tensor, speech: np.ndarray, power: np.ndarray) -> None:
        """Of a levelled log10 (frames, N_MELS), with the `Dynamics` curves of those frames."""
        encoder, self._speech, self._power = engine.networks.diarizer, speech, power
        assert encoder
        (frames,) = track(
            len(mel),
            lambda piece: [encoder.frames(mel[None, piece.seen].to(engine.device))[0].repeat_interleave(STRIDE, 0)],
        )
        spoken = np.flatnonzero(self._speech)
        runs = np.split(spoken, np.flatnonzero(np.diff(spoken) > 1) + 1)
        self._frames = [block for run in runs if len(run) for block in np.array_split(run, -(-len(run) // _BLOCK))]
        sums = np.array([frames.numpy()[block].sum(0) for block in self._frames]).reshape(-1, frames.shape[1])
        self._blocks = sums / (np.linalg.norm(sums, axis=1).sum() / max(len(sums), 1) + 1e-12)
        pauses = [0, *(after[0] - before[-1] for before, after in pairwise(self._frames))]
        self._costs = np.interp(pauses, (1, SECOND // 4), (_CHANGE, _IN_A_PAUSE))

    def _follow(self, count: int) -> np.ndarray:
        starts = range(0, max(len(self._blocks) - _WINDOW, 0) + 1, _WINDOW // 4)
        centres = _k_means(_unit(np.array([self._blocks[at : at + _WINDOW].sum(0) for at in starts])), count)
        for _ in range(_ROUNDS):
            path = viterbi(self._blocks @ centres.T, self._costs)
            centres = _unit(_sums(self._blocks, path, count))
        _, firsts, path = np.unique(path, return_index=True, return_inverse=True)
        return firsts.argsort().argsort()[path]

    def as_many_as(self, count: int) -> People:
        """Fewer, if some would have no turn."""
        who = np.zeros(len(self._speech), int)
        if count == 1 or not self._frames:
            return People(who, self._speech, 0.0)
        path, quiet = self._follow(count), smooth(self._power, 4)
        for block in np.flatnonzero(np.diff(path)):
            first, last = self._frames[block][-1], self._frames[block + 1][0]
            first, last = (first + 1, last + 1) if last - first > _BLOCK else (max(first - 3, 1), last + 4)
            who[first + quiet[first:last].argmin() :] = path[block + 1]
        # The words of a short turn pull its embedding away from its speaker's, which makes anyone seem unlike.
        seconds = np.bincount(path, [len(block) for block in self._frames]) / SECOND
        centres = _unit(_sums(self._blocks, path, len(seconds))) * np.sqrt(1 + _STRAY / seconds)[:, None]
        return People(who, self._speech, float(np.triu(centres @ centres.T, 1).max()))

    def estimated(self, alike: float = ALIKE) -> People:
        """With the most people who all have something to say, and of whom no two are `alike`."""
        best = self.as_many_as(1)
        for count in range(2, MOST_PEOPLE + 1):
            people = self.as_many_as(count)
            least = np.bincount(people.who[self._speech], minlength=count).min()
            if people.likeness < alike and least >= _LEAST_SECONDS * SECOND:
                best = people
            elif count > best.count + 1:
                break
        return best
