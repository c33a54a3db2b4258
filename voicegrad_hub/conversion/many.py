"""Many recordings. A short clip is too little work to share between cores, so each core takes a clip of its own."""

import copy
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, ExitStack
from functools import partial

import torch

from ..audio.reading import Sound
from ..audio.sources import Source
from ..support.devices import single_threaded_workers
from .result import Conversion

SHORT = 30  # seconds. A longer recording is converted alone, on every core, so that memory stays that of one.

Check = Callable[[float], float]  # passes on a share of the work, unless nobody waits for that any more
Read = Callable[[Source], AbstractContextManager[Sound]]
Convert = Callable[[Sound, int, Check], Conversion]  # is also given a seed for a conversion that has none
Later = Callable[[], Conversion]


def _started(source: Source, read: Read, convert: Callable[[Sound, Check], Conversion], check: Check) -> Later:
    """Read a recording, and convert it too if it is short."""
    with ExitStack() as stack:
        if (sound := stack.enter_context(read(source))).seconds <= SHORT:
            result = convert(sound, check)
            return lambda: result
        still_open = stack.pop_all()

    def rest() -> Conversion:
        with still_open:
            return convert(sound, check)

    return rest


def in_order(sources: Iterable[Source], read: Read, convert: Convert) -> Generator[Later, None, None]:
    """For each source, a function that gives its result or raises its error. A few sources are worked on ahead."""
    count, abandoned, waiting = torch.get_num_threads(), threading.Event(), deque[Future[Later]]()

    def check(share: float) -> float:
        if abandoned.is_set():
            raise CancelledError
        return share

    def seeded(seed: int) -> Callable[[Sound, Check], Conversion]:
        return lambda sound, check: convert(sound, seed, check)

    def due(keep: int) -> Iterator[Later]:
        while len(waiting) > keep:
            yield partial(lambda future: future.result()(), waiting.popleft())

    workers = single_threaded_workers(count)
    try:
        try:
            for source in sources:
                reusable = isinstance(source, tuple | list | bytearray)  # the iterable may fill it again
                own = copy.deepcopy(source) if reusable else source
                waiting.append(workers.submit(_started, own, read, seeded(int(torch.randint(2**62, ()))), check))
                yield from due(0 if hasattr(source, "read") else count)  # asking for the next may close a file object
        except Exception:  # the iterable's own: what it gave before is not lost
            yield from due(0)
            raise
        yield from due(0)
    finally:
        abandoned.set()
        workers.shutdown(cancel_futures=True)
