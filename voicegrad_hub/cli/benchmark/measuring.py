"""What the benchmarks share."""

import multiprocessing
import platform
import re
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import examples
from ...audio.mel import SAMPLE_RATE, Samples
from ...audio.reading import read
from ...networks.cpu import number_format
from ...support.errors import VoiceGradError

SECONDS = 10


def speech() -> Samples:
    return np.concatenate([read(examples.WOMAN), read(examples.MAN)])[: SECONDS * SAMPLE_RATE]


def seconds_for(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


@torch.inference_mode()
def medians(works: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Of the seconds that each takes. They take turns, so that a busy moment slows all alike."""
    if rounds < 1:
        raise VoiceGradError(f"rounds must be at least 1, not {rounds}.")
    times = [[seconds_for(work) for work in works.values()] for _ in range(rounds + 1)]  # the first warms up
    return dict(zip(works, np.median(times[1:], axis=0).tolist(), strict=True))


def machine(precision: str, threads: int | None = None) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    threads = threads or torch.get_num_threads()
    cores = f"{threads} thread{'s' * (threads > 1)}"
    return f"{processor}, {cores}, PyTorch {torch.__version__}, precision {precision}: {number_format(precision)}."


def memory(peak: bool, fine: bool = False) -> str:
    """This process's, now or at its greatest."""
    if sys.platform == "linux":  # its `getrusage` would count the parent's memory too
        field = "VmHWM" if peak else "VmRSS"
        size = int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) << 10
    elif sys.platform != "win32" and peak:
        import resource

        size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    else:
        return "unmeasured"
    return f"{size / 2**20:,.0f} MiB" if fine else f"{size / 2**30:.2f} GiB"


def in_new_process(work: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()
