"""The source with the new voice where the old one was. It is made in place, a block at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
from torch import Tensor

from ...audio.mel import HOP, N_FFT, SAMPLE_RATE, Samples
from ..analysis.curves import SECOND, smooth, widen
from ..analysis.loudness import CEILING
from .old_voice import place, take_out
from .spectra import Spectra

_BLOCK = 1 << 17  # samples
_JOIN = 0.02  # seconds in which the source and the conversion cross, inside the converted stretch
_NEAR, _RETURN = 24, 6  # frames from speech at which the source is half back, and either side of that
_DUCK = 4  # frames either side of a peak in which the limiter acts


@dataclass
class Replacement:
    """What is to be replaced. Frames and seconds count from the first of the samples that are remixed."""

    spans: Sequence[tuple[float, float]]  # seconds, in order. An end that needs no join is infinite.
    speech: np.ndarray  # for each frame
    turns: Sequence[slice]
    mask: Tensor | None  # the separator's, if the checkpoint has one


def remix(
    audio: Samples,
    background: Samples | None,
    rate: int,
    weights: Samples,
    replacement: Replacement,
    voice: Iterable[Samples],
) -> None:
    """Put the blocks of a mono `voice` into `audio`, the source as (samples, channels).

    With `background`, a copy of the source, only the old voice makes way, and `background` becomes all but the new.
    `weights` made the mono that was converted.
    """
    speech, source, hop = replacement.speech, Spectra(audio, rate), rate * HOP / SAMPLE_RATE
    placement, frames = place(source, weights, speech, replacement.turns, replacement.mask), np.arange(len(speech))
    joins, near = _joins(replacement.spans, rate, len(audio)), np.ones(len(speech))
    if background is not None:
        assert replacement.mask is not None
        near = smooth(widen(speech, _NEAR), _RETURN).round(6)
        wanted = widen(near * widen(np.interp(frames * hop, *joins), 2) > 0, N_FFT // HOP)
        take_out(background, source, weights, placement.heard, replacement.mask, wanted)
    room = np.ones(len(speech))  # the most gain that each frame can have without clipping

    def sums() -> Iterator[tuple[int, Samples]]:
        for start, block in zip(range(0, len(audio), _BLOCK), _evenly(voice, len(audio)), strict=True):
            at = np.arange(start, start + len(block)) / hop
            total = np.column_stack([block * _at(at, gains) for gains in placement.gains.T])
            total += 0 if background is None else background[start : start + len(block)]
            over = np.flatnonzero(np.abs(total) > CEILING)
            nearest = at[over // total.shape[1]].round().astype(int).clip(0, len(room) - 1)
            np.minimum.at(room, nearest, CEILING / np.abs(total.ravel()[over]))
            yield start, total

    # A block waits for the next, whose first peaks it must already duck for.
    for (start, total), _ in pairwise(chain(sums(), [(0, audio[:0])])):
        here, index = slice(start, start + len(total)), np.arange(start, start + len(total))
        first = max(int(start / hop) - SECOND, 0)
        ducking = smooth(-widen(-room[first : int(here.stop / hop) + SECOND], _DUCK), _DUCK - 1)
        share = (np.interp(index, *joins).astype(np.float32) * _at(index / hop, near))[:, None]
        if background is not None:
            share = share * placement.heard  # a channel without the voice is not even ducked
        kept, new = audio[here] * (1 - share), share * _at(index / hop - first, ducking)[:, None]
        if background is not None:
            background[here] = kept + new * background[here]
        audio[here] = kept + new * total


def _at(positions: np.ndarray, curve: np.ndarray) -> Samples:
    """A curve that has one value a frame, at rising positions between the frames."""
    first = min(int(positions[0]), len(curve) - 1)
    part = curve[first : int(positions[-1]) + 2]
    return np.interp(positions - first, np.arange(len(part)), part).astype(np.float32)


def _joins(spans: Sequence[tuple[float, float]], rate: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the conversion's share of each sample: their places, and their values."""
    corners = [(-2.0 * rate, 0.0)]
    for start, end in np.clip(np.array(spans).reshape(-1, 2) * rate, -rate, length + rate):
        start, end = np.ceil(start), np.floor(end) - 1
        if (join := min(_JOIN * rate, (end - start) / 3)) > 0:
            corners += [(start, 0), (start + join, 1), (end - join, 1), (end, 0)]
    places, values = np.array(corners).T
    return np.ascontiguousarray(places), np.ascontiguousarray(values)


def _evenly(blocks: Iterable[Samples], length: int) -> Iterator[Samples]:
    """Blocks of _BLOCK samples, cut or filled with silence to `length` in all."""
    blocks, waiting = iter(blocks), np.zeros(0, np.float32)
    for left in range(length, 0, -_BLOCK):
        while len(waiting) < (size := min(left, _BLOCK)):
            waiting = np.concatenate([waiting, next(blocks, np.zeros(size, np.float32))])
        yield waiting[:size]
        waiting = waiting[size:]
