"""`voicegrad benchmark`: the time and memory of a whole conversion."""

import multiprocessing
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import soundfile
import soxr
import torch

from .. import examples
from ..audio.mel import SAMPLE_RATE, Samples
from ..audio.reading import read
from ..conversion import pipeline
from ..conversion.engine import Engine
from ..conversion.loudness import Dynamics
from ..model import VoiceGrad
from ..networks.top_band import FULL_RATE
from ..support.errors import VoiceGradError
from ..support.optional import require
from ..support.text import table
from . import baselines

_SECONDS = 10
_LENGTHS, _LONGEST = 60, 30  # recordings, and seconds
_STAGES = {
    "pitch and loudness": (pipeline, "analyse"),
    "source mel": (pipeline, "source_mel"),
    "content encoder": (Engine, "content"),
    "score network": (pipeline, "convert_mel"),
    "vocoder": (pipeline, "vocode"),
    "output level": (Dynamics, "impose"),
}


def _speech() -> Samples:
    return np.concatenate([read(examples.WOMAN), read(examples.MAN)])[: _SECONDS * SAMPLE_RATE]


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _machine(precision: str) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    return f"{processor}, {torch.get_num_threads()} threads, PyTorch {torch.__version__}, precision {precision}."


def _memory(peak: bool, fine: bool = False) -> str:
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


def _convert_file(model: str | None, precision: str, source: Path, rate: int = SAMPLE_RATE) -> tuple[float, str]:
    """The seconds from file to file with a warm model, and this process's peak memory."""
    converter = VoiceGrad.from_pretrained(model, precision=precision)
    converter.convert(examples.GREETING, converter.speakers[0], progress=False)
    convert = partial(converter.convert, source, converter.speakers[0], sample_rate=rate)
    seconds = _seconds(lambda: convert().save(source.with_name("out.wav")))
    return seconds, _memory(peak=True)


def _convert_lengths(model: str | None, precision: str, lengths: list[int]) -> list[list[str]]:
    """Memory after the first recording, and after every tenth from there."""
    converter, wave, rows = VoiceGrad.from_pretrained(model, precision=precision), _speech(), []
    for done, samples in enumerate(lengths):
        converter.convert((SAMPLE_RATE, np.resize(wave, samples)), converter.speakers[0], progress=False)
        if done % 10 == 0:
            rows.append(
                [f"{done} more" if done else "the longest", *(_memory(peak, fine=True) for peak in (False, True))]
            )
    return rows


def _in_new_process(work: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


@contextmanager
def _timed_stages() -> Iterator[dict[str, float]]:
    """Add up the seconds that each stage takes itself, without the stages inside it."""
    totals: dict[str, float] = defaultdict(float)

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            start, inner = time.perf_counter(), sum(totals.values())
            result = function(*arguments)
            totals[name] += time.perf_counter() - start - (sum(totals.values()) - inner)
            return result

        return run

    with ExitStack() as patches:
        for name, (owner, attribute) in _STAGES.items():
            patches.enter_context(mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute))))
        yield totals


def _cold_start(model: str | None, speaker: str, source: Path, rounds: int) -> list[list[str]]:
    command = [sys.executable, "-m", "voicegrad_hub.cli"]
    convert = ["convert", str(source), f"--speaker={speaker}", f"--output={source.with_name('out.wav')}"]
    commands = {
        'python -c "import torch"': [sys.executable, "-c", "import torch"],
        "voicegrad convert": [*command, *convert, *([f"--model={model}"] if model else [])],
        "voicegrad --help": [*command, "--help"],
    }
    times = [
        [_seconds(partial(subprocess.run, each, check=True, capture_output=True)) for each in commands.values()]
        for _ in range(rounds)
    ]
    medians = np.median(times, axis=0)
    return [
        [name, f"{median:.2f}", f"{median / medians[0]:.2f}"] for name, median in zip(commands, medians, strict=True)
    ]


def benchmark(model: str | None, precision: str, rounds: int) -> str:
    """Everything takes turns, so that a busy moment slows all alike. Figures are medians."""
    if rounds < 1:
        raise VoiceGradError(f"rounds must be at least 1, not {rounds}.")
    transformers = require("transformers", "The benchmark")
    converter, wave = VoiceGrad.from_pretrained(model, precision=precision), _speech()
    speaker = converter.speakers[0]
    ours: dict[str, Callable[..., object]] = {
        name: partial(converter.convert, (SAMPLE_RATE, wave), speaker, sampler=name, progress=False)
        for name in converter.samplers
    }
    if converter._config.architecture.top_band_blocks:
        ours[f"{converter.samplers[0]}, at 48 kHz"] = partial(ours[converter.samplers[0]], sample_rate=FULL_RATE)
    theirs: dict[str, Callable[[], object]] = {
        "the paper's design": partial(baselines.paper_design(transformers), torch.from_numpy(wave)),
        "kNN-VC's design": partial(baselines.knn_vc_design(transformers), torch.from_numpy(wave)),
    }
    times: dict[str, list[float]] = defaultdict(list)
    with torch.inference_mode():
        for _ in range(rounds + 1):  # the first warms up
            for name, work in {**theirs, **ours}.items():
                times[name].append(_seconds(work))
    median = {name: statistics.median(each[1:]) for name, each in times.items()}
    with _timed_stages() as stages:
        whole = sum(_seconds(ours[converter.samplers[0]]) for _ in range(rounds))
    stages["reading and the rest"] = whole - sum(stages.values())

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(source := Path(folder, "in.wav"), wave, SAMPLE_RATE)
        _, memory = _in_new_process(_convert_file, model, precision, source)
        cold = _cold_start(model, speaker, source, rounds)
    ratios = [
        [name, f"{seconds:.3f}", *(f"{other / seconds:.1f}" for other in (_SECONDS, *map(median.__getitem__, theirs)))]
        for name, seconds in median.items()
    ]
    return "\n\n".join(
        [
            f"{_SECONDS} seconds of speech, array in to array out. {_machine(precision)}",
            table(["", "seconds", "× real time", "× the paper's", "× kNN-VC's"], ratios),
            "The two baselines are architectures with random weights, in float32, not trained models.",
            table(["stage", "ms"], [[name, f"{1000 * total / rounds:.1f}"] for name, total in stages.items()]),
            table(["from a cold start", "seconds", "× import torch"], cold),
            f"Peak memory of a process that converts this recording: {memory}.",
        ]
    )


def benchmark_long(model: str | None, precision: str) -> str:
    rate, rows = 44_100, []
    stereo = soxr.resample(_speech(), SAMPLE_RATE, rate)[:, None] * [1.0, 0.8]
    for minutes, wanted in ((3, SAMPLE_RATE), (3, FULL_RATE), (60, FULL_RATE)):
        with tempfile.TemporaryDirectory() as folder:
            with soundfile.SoundFile(source := Path(folder, "in.wav"), "w", rate, 2, "PCM_16") as file:
                for _ in range(minutes * 60 // _SECONDS):
                    file.write(stereo)
            seconds, memory = _in_new_process(_convert_file, model, precision, source, wanted)
        rows.append([str(minutes), str(wanted), f"{seconds:.1f}", memory])
    heading = f"A 44.1 kHz stereo WAV, file in to file out. {_machine(precision)}"
    return heading + "\n\n" + table(["minutes", "output (Hz)", "seconds", "peak memory"], rows)


def benchmark_lengths(model: str | None, precision: str) -> str:
    """What a server sees: one process, and recordings that each have a new length."""
    seconds = [_LONGEST, *np.random.default_rng(0).permutation(np.geomspace(0.5, _LONGEST, _LENGTHS, endpoint=False))]
    rows = _in_new_process(_convert_lengths, model, precision, [int(each * SAMPLE_RATE) for each in seconds])
    heading = f"Recordings from 0.5 to {_LONGEST} seconds long, in one process. {_machine(precision)}"
    return heading + "\n\n" + table(["after", "memory", "peak memory"], rows)
