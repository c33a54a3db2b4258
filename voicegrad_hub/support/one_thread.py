"""Running PyTorch on one thread, without changing what the caller has set.

Its threads spin while they wait for each other, so small steps on several crawl as soon as another program takes a
core. The number belongs to the thread that calls, so ours have their own.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Given = TypeVar("Given")
Result = TypeVar("Result")

_setting = threading.Lock()


def _go_alone() -> None:
    with _setting:
        usual = torch.get_num_threads()
        torch.set_num_threads(1)
        # That was also made the number for threads that start later, which a passing thread now puts back.
        restoring = threading.Thread(target=torch.set_num_threads, args=(usual,))
        restoring.start()
        restoring.join()


def single_threaded_workers(count: int | None) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "voicegrad", _go_alone)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """By the process, since a forked child has none of its parent's threads."""
    return single_threaded_workers(os.cpu_count())


def on_one_thread(function: Callable[[Given], Result], given: Given) -> Result:
    if torch.get_num_threads() == 1:
        return function(given)
    return _workers(os.getpid()).submit(function, given).result()
