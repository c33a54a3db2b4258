"""How much of each channel goes into the one that is converted."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from .decoding import Block
from .mel import Samples
from .speech_finding import FRAME_SECONDS, speaks, speech_evidence

_QUIET = 1e-3  # of the loudest channel's energy
_SAME, _COPY, _UNRELATED = 0.9, 0.9999, 0.3  # correlations
_PAUSE = 15  # frames either side of a syllable that an echo of it may reach
_IN_STEP = 0.7  # the correlation between the loudness curves of two microphones that hear one voice
_TALKING = 8  # sure frames in a second, which most sentences have and few melodies do
_BLEED = 0.1  # of the loudest channel's amplitude at that moment, under which speech may be that channel's own
_SURROUND = 6  # channels
_JUDGED = 4  # blocks, by which a batch is told


def mix(blocks: Callable[[], Iterable[Block]], channels: int) -> tuple[Samples, list[int]]:
    """Each channel's weight, and the channels, counted from 1, that were left out because they drown the speech.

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
        return np.full(channels, 1 / channels, np.float32), []
    likeness = np.abs(products) / np.sqrt(np.outer(energy, energy) + 1e-300)
    kept, drowning = energy >= _QUIET * energy[loudest], np.zeros(channels, bool)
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
    weights = np.where(products[loudest] < 0, -1.0, 1.0) * kept
    weights *= np.sqrt(energy[loudest] / (weights @ products @ weights))
    return weights.astype(np.float32), (np.flatnonzero(drowning) + 1).tolist()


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
