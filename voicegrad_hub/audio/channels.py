"""How much of each channel goes into the one that is converted."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .decoding import Block
from .mel import Samples
from .speech_finding import FRAME_SECONDS, speaks, speech_evidence

_QUIET = 1e-3  # of the loudest channel's energy
_SAME, _COPY, _UNRELATED = 0.9, 0.9999, 0.3  # correlations
_ECHO, _WINDOWS = 1 << 15, 5  # samples in a window, far more than an echo is late; and windows that are averaged
_INAUDIBLE, _HEARD = 3e-3, 0.09  # a leak's gain that hardly counts; and the peak that chance seldom reaches
_PAUSE = 15  # frames either side of a syllable that an echo of it may reach
_IN_STEP = 0.7  # the correlation between the loudness curves of two microphones that hear one voice
_TALKING = 8  # sure frames in a second, which most sentences have and few melodies do
_BLEED = 0.1  # of the loudest channel's amplitude at that moment, under which speech may be that channel's own
_SURROUND = 6  # channels
_JUDGED = 4  # blocks, by which a batch is told


class Mix(NamedTuple):
    weights: Samples  # of each channel
    drowning: tuple[int, ...] = ()  # the channels, counted from 1, that were left out because they drown the speech
    is_call: bool = False  # whether each channel with a weight has speech of its own


def mix(blocks: Callable[[], Iterable[Block]], channels: int) -> Mix:
    """How the channels become one.

    Inverted channels are turned over, quiet ones count only for speech of their own, and the level is kept.
    """

    def these() -> Iterator[Block]:
        return ((rate, block) for rate, block in blocks() if block.shape[1] == channels)

    products = np.zeros((channels, channels))
    for _, block in these():
        change = np.diff(block, axis=0).astype(np.float64)  # deaf to DC and to a subwoofer's rumble
        products += change.T @ change
    energy = products.diagonal()
    loudest = int(energy.argmax())
    if not energy[loudest]:
        return Mix(np.full(channels, 1 / channels, np.float32))
    likeness = np.abs(products) / np.sqrt(np.outer(energy, energy) + 1e-300)
    kept, drowning, is_call = energy >= _QUIET * energy[loudest], np.zeros(channels, bool), False
    if ((likeness[loudest] < np.where(kept, _SAME, _COPY)) & (energy > 0)).any():
        evidence = speech_evidence(these(), channels)
        if (speaking := speaks(evidence)).any():
            loudest = int((energy * speaking).argmax())
            drowning = (energy > energy[loudest]) & (likeness[loudest] < _UNRELATED)
            kept = (energy >= _QUIET * energy[loudest]) & ~drowning
            loudest = int((energy * kept).argmax())
            heard = np.convolve(evidence[:, kept & speaking].any(axis=1), np.ones(2 * _PAUSE + 1))[_PAUSE:-_PAUSE] > 0
            kept |= speaking & (speaks(evidence * ~heard[:, None]) | _unlike(evidence, kept, likeness))
            if channels >= _SURROUND:  # its music and effects have channels of their own
                kept &= speaking
            apart = (likeness[kept][:, kept] < _UNRELATED).sum() == kept.sum() * (kept.sum() - 1)
            is_call = kept.sum() > 1 and speaking[kept].all() and apart
    weights = np.where(products[loudest] < 0, -1.0, 1.0) * kept
    weights *= np.sqrt(energy[loudest] / (weights @ products @ weights))
    return Mix(weights.astype(np.float32), tuple((np.flatnonzero(drowning) + 1).tolist()), bool(is_call))


def hear_each_other(one: Samples, other: Samples) -> bool:
    """Whether one channel's sound reaches the other, as bleed or an echo: their GCC-PHAT then has a peak."""
    starts = np.arange(0, len(one), _ECHO)
    for group in np.array_split(starts, max(len(starts) // _WINDOWS, 1)):
        a, b = (np.array([np.fft.rfft(wave[at : at + _ECHO], 2 * _ECHO) for at in group]) for wave in (one, other))
        cross = a * b.conj() / (np.abs(a * b) + _INAUDIBLE * (np.abs(a) ** 2 + np.abs(b) ** 2) + 1e-30)
        if np.abs(np.fft.irfft(cross.mean(0))).max() > _HEARD:
            return True
    return False


def _unlike(evidence: np.ndarray, kept: np.ndarray, likeness: np.ndarray) -> np.ndarray:
    """Whether each channel is another person talking at the same time, and not a late copy of a kept one."""
    sure = evidence == 1
    theirs = np.convolve(sure[:, kept].any(axis=1), np.ones(3))[1:-1] > 0
    shared = (sure & theirs[:, None]).sum(axis=0) / np.maximum(sure.sum(axis=0), 1)
    return (likeness[kept].max(axis=0) < _UNRELATED) & (shared < _SAME)


def looks_batched(blocks: Iterable[Block]) -> bool:
    """Whether two channels hold different speech at the same time. The two sides of a call take turns instead."""
    first = list(islice(blocks, _JUDGED))
    rate, channels = first[0][0], first[0][1].shape[1]
    if channels == 1 or len(samples := np.concatenate([block for _, block in first])) < rate:
        return False
    hop = round(FRAME_SECONDS * rate)
    loudness = samples[: len(samples) // hop * hop].reshape(-1, hop, channels).std(axis=1, dtype=np.float64)
    audible = loudness > _BLEED * loudness.max(axis=1, keepdims=True)
    loudness -= loudness.mean(axis=0)
    loudness /= np.linalg.norm(loudness, axis=0) + 1e-300
    if not (apart := (loudness.T @ loudness < _IN_STEP) & ~np.eye(channels, dtype=bool)).any():
        return False
    evidence = speech_evidence(first, channels)[: len(audible)]
    evidence *= audible[: len(evidence)]
    near = [np.convolve(sure, np.ones(2 * _PAUSE + 1)) > 0 for sure in (evidence == 1).T]
    talking = np.array(near, float) * speaks(evidence, _TALKING)[:, None]
    together = talking @ talking.T
    return bool((apart & (together > 0.5 * np.minimum.outer(together.diagonal(), together.diagonal()))).any())
