"""Long recordings are worked on in overlapping pieces, so that memory and time grow only with their length."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from .mel import HOP, Samples

PIECE = 750  # frames that one piece answers for: 12 s
CONTEXT = 48  # frames that it also sees on each side
_FADE = 8  # frames on each side of a join


class Piece(NamedTuple):
    """It sees the frames from `start` to `stop`, and answers for those from `first` to `last`."""

    start: int
    first: int
    last: int
    stop: int

    @property
    def seen(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def own(self) -> slice:
        """The frames that it answers for, among those that it sees."""
        return slice(self.first - self.start, self.last - self.start)

    def samples(self, wave: Samples) -> Samples:
        """Those whose mel has exactly the frames that it sees."""
        return wave[self.start * HOP : self.stop * HOP - 1]

    def add(self, whole: Tensor, part: Tensor, scale: int = 1) -> None:
        """Fade this piece's result into `whole`, along axis 0, which has `scale` entries a frame."""
        position = torch.arange(len(part)) / scale
        weight = torch.ones(len(part))
        if self.start < self.first:
            weight *= ((position - (self.first - self.start)) / (2 * _FADE) + 0.5).clamp(0, 1)
        if self.last < self.stop:
            weight *= ((self.last - self.start - position) / (2 * _FADE) + 0.5).clamp(0, 1)
        whole[self.start * scale :][: len(part)] += part.cpu() * weight.view(-1, *[1] * (part.ndim - 1))


def split(frames: int, breaks: Sequence[int] = ()) -> list[Piece]:
    """No piece sees further across one of the `breaks` than its fade needs. They are at least two fades apart."""
    pieces = []
    for begin, end in pairwise([0, *breaks, frames]):
        count = -(-(end - begin) // PIECE)
        joins = [begin + (end - begin) * i // count for i in range(count + 1)]
        start, stop = max(begin - _FADE, 0), min(end + _FADE, frames)
        pieces += [Piece(max(a - CONTEXT, start), a, b, min(b + CONTEXT, stop)) for a, b in pairwise(joins)]
    return pieces


def track(frames: int, read: Callable[[Piece], list[Tensor]]) -> list[Tensor]:
    """Join curves that are computed piece by piece."""
    parts = [[curve[piece.own].cpu() for curve in read(piece)] for piece in split(frames)]
    return [torch.cat(curves) for curves in zip(*parts, strict=True)]
