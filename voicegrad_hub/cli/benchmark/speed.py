"""The time of a whole conversion, beside two baselines."""

import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import soundfile
import torch

from ... import examples
from ...audio.mel import SAMPLE_RATE
from ...audio.reading import read
from ...conversion import pipeline, whole
from ...conversion.analysis.loudness import Dynamics
from ...conversion.engine import Engine
from ...model import VoiceGrad
from ...networks.top_band import FULL_RATE
from ...support.errors import VoiceGradError
from ...support.optional import require
from ...support.text import table
from . import baselines
from .measuring import SECONDS, in_new_process, machine, seconds_for, speech
from .memory import convert_file

_PRODUCTS = re.compile(r"linear_pointwise|::(add|b)?mm$|convolution|conv\dd|attention")
_STAGES = {
    "separator": (whole, "separate"),
    "pitch and loudness": (whole, "analyse"),
    "source mel": (pipeline, "source_mel"),
    "content encoder": (Engine, "content"),
    "acoustic model": (pipeline, "convert_mel"),
    "vocoder": (pipeline, "vocode"),
    "output level": (Dynamics, "impose"),
}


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


def _products_share(work: Callable[[], object]) -> float:
    """The share of its time that it spends inside matrix products, convolutions and attention."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        whole = seconds_for(work)
    events = profile.key_averages()
    return sum(each.self_cpu_time_total for each in events if _PRODUCTS.search(each.key)) / 1e6 / whole


def _learning(converter: VoiceGrad, rounds: int) -> list[str]:
    if not converter.capabilities.learns_voices:
        return []
    learn = partial(converter.learn_voice, (SAMPLE_RATE, np.resize(read(examples.MAN), 10 * SAMPLE_RATE)))
    first, *later = (seconds_for(learn) for _ in range(rounds + 1))
    return [f"Learning a voice from ten seconds takes {statistics.median(later):.2f} s, and {first:.2f} s at first."]


def _cold_start(model: str | None, speaker: str, source: Path, rounds: int) -> list[list[str]]:
    command = [sys.executable, "-m", "voicegrad_hub.cli"]
    convert = ["convert", str(source), f"--speaker={speaker}", f"--output={source.with_name('out.wav')}"]
    commands = {
        'python -c "import torch"': [sys.executable, "-c", "import torch"],
        "voicegrad convert": [*command, *convert, *([f"--model={model}"] if model else [])],
        "voicegrad --help": [*command, "--help"],
    }
    times = [
        [seconds_for(partial(subprocess.run, each, check=True, capture_output=True)) for each in commands.values()]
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
    converter, wave = VoiceGrad.from_pretrained(model, precision=precision), speech()
    speaker = converter.speakers[0]
    ours: dict[str, Callable[..., object]] = {
        name: partial(converter.convert, (SAMPLE_RATE, wave), speaker, sampler=name, progress=False)
        for name in converter.samplers
    }
    if converter.capabilities.top_band:
        ours[f"{converter.samplers[0]}, at 48 kHz"] = partial(ours[converter.samplers[0]], sample_rate=FULL_RATE)
    theirs: dict[str, Callable[[], object]] = {
        "the paper's design": partial(baselines.paper_design(transformers), torch.from_numpy(wave)),
        "kNN-VC's design": partial(baselines.knn_vc_design(transformers), torch.from_numpy(wave)),
    }
    times: dict[str, list[float]] = defaultdict(list)
    with torch.inference_mode():
        for _ in range(rounds + 1):  # the first warms up
            for name, work in {**theirs, **ours}.items():
                times[name].append(seconds_for(work))
    median = {name: statistics.median(each[1:]) for name, each in times.items()}
    with _timed_stages() as stages:
        whole = sum(seconds_for(ours[converter.samplers[0]]) for _ in range(rounds))
    stages["reading and the rest"] = whole - sum(stages.values())
    products = statistics.median(_products_share(ours[converter.samplers[0]]) for _ in range(rounds))

    with tempfile.TemporaryDirectory() as folder:
        soundfile.write(source := Path(folder, "in.wav"), wave, SAMPLE_RATE)
        _, peak = in_new_process(convert_file, model, precision, source)
        cold = _cold_start(model, speaker, source, rounds)
    ratios = [
        [name, f"{seconds:.3f}", *(f"{other / seconds:.1f}" for other in (SECONDS, *map(median.__getitem__, theirs)))]
        for name, seconds in median.items()
    ]
    return "\n\n".join(
        [
            f"{SECONDS} seconds of speech, array in to array out. {machine(precision)}",
            table(["", "seconds", "× real time", "× the paper's", "× kNN-VC's"], ratios),
            "The two baselines are architectures with random weights, in float32, not trained models.",
            table(["stage", "ms"], [[name, f"{1000 * total / rounds:.1f}"] for name, total in stages.items()]),
            f"The matrix products alone take {products:.0%} of the default conversion's time.",
            *_learning(converter, rounds),
            table(["from a cold start", "seconds", "× import torch"], cold),
            f"Peak memory of a process that converts this recording: {peak}.",
        ]
    )
