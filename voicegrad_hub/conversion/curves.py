"""Running means, maxima and best paths of curves that have one value a frame."""

from itertools import pairwise

import numpy as np

from ..audio.mel import HOP, SAMPLE_RATE

SECOND = SAMPLE_RATE // HOP  # frames


def _extended(curve: np.ndarray, reach: int) -> np.ndarray:
    """With each end repeated. `np.pad` would take longer than the work that follows."""
    return np.concatenate([curve[:1].repeat(reach), curve, curve[-1:].repeat(reach)])


def smooth(curve: np.ndarray, reach: int) -> np.ndarray:
    window = np.hanning(2 * reach + 3)[1:-1]
    return np.convolve(_extended(curve.astype(np.float64), reach), window / window.sum(), "valid")


def widen(curve: np.ndarray, reach: int) -> np.ndarray:
    """The largest value within `reach` frames."""
    curve, width = _extended(curve, reach), 1
    while step := min(width, 2 * reach + 1 - width):
        curve, width = np.maximum(curve[:-step], curve[step:]), width + step
    return curve


def runs(labels: np.ndarray) -> list[slice]:
    """The stretches in which the label stays the same."""
    return [slice(*ends) for ends in pairwise([0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)])]


def local_mean(curve: np.ndarray, weights: np.ndarray, reach: int) -> np.ndarray:
    """A weighted running mean, which crosses stretches without weight in a straight line."""
    total = smooth(weights, reach)
    known = np.flatnonzero(total > 1e-3)
    return np.interp(np.arange(len(curve)), known, smooth(curve * weights, reach)[known] / total[known])


def viterbi(scores: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The best path through (blocks, states), where a change before a block has that block's cost."""
    totals = scores.astype(float)
    for i in range(1, len(scores)):
        totals[i] += np.maximum(totals[i - 1], totals[i - 1].max() - costs[i])
    path = totals.argmax(1)
    for i in range(len(scores) - 1, 0, -1):
        if totals[i - 1, path[i]] >= totals[i - 1, path[i - 1]] - costs[i]:
            path[i - 1] = path[i]
    return path
