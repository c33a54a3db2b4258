"""Showing how far a conversion has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LAYOUT = "Converting {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"

Advance = Callable[[float], None]  # is told each further share of the work as it is done


def scaled(advance: Advance, part: float) -> Advance:
    """For a step that is this `part` of the work."""
    return lambda share: advance(share * part)


@contextmanager
def shown(progress: bool | Callable[[float], None]) -> Iterator[Advance]:
    """True is a bar; a function is told the share done."""
    done = 0.0
    with tqdm(total=1, bar_format=_LAYOUT, delay=2, leave=False, disable=None if progress is True else True) as bar:

        def advance(share: float) -> None:
            nonlocal done
            done = min(done + share, 1.0)
            bar.update(done - bar.n)
            if callable(progress):
                progress(done)

        yield advance
