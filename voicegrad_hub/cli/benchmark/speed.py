"""The time that conversions take: one beside two baselines, many short ones, and on another device.

The baselines are other converters' networks at their published sizes, in float32 with random weights.
"""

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
from torch import Tensor
from torch.nn.utils import parametrize

from ... import examples
from ...audio.mel import SAMPLE_RATE, log_mel
from ...audio.reading import read
from ...conversion import pipeline, whole
from ...conversion.engine import Engine
from ...conversion.loudness import Dynamics
from ...model import VoiceGrad
from ...networks.top_band import FULL_RATE
from ...networks.unet import EMBEDDING, UNet
from ...sampling.samplers import reverse_diffusion
from ...sampling.schedules import CosineSchedule
from ...support.devices import pick_device
from ...support.optional import require
from ...support.text import table
from .measuring import SECONDS, in_new_process, machine, medians, seconds_for, speech
from .memory import convert_file

_PAPER_BNF_WIDTH = 144


def paper_design(transformers: Any, device: torch.device | None = None) -> Callable[[Tensor], Tensor]:
    """Eleven passes of the 512-wide U-Net, then HiFi-GAN V1. Its BNF extractor is not counted."""
    schedule = CosineSchedule()
    network = UNet(schedule.levels, _PAPER_BNF_WIDTH, 512).to(device).eval()
    for layer in (*network.layers, *network.bnf):
        parametrize.remove_parametrizations(layer, "weight")
    config = transformers.SpeechT5HifiGanConfig(
        upsample_rates=[8, 8, 2, 2], upsample_kernel_sizes=[16, 16, 4, 4], normalize_before=False
    )
    vocoder = transformers.SpeechT5HifiGan(config).to(device).eval()

    def run(wave: Tensor) -> Tensor:
        mel = log_mel(wave)[None]
        code = torch.randn(1, EMBEDDING, device=device)
        content = torch.randn(1, mel.shape[1], _PAPER_BNF_WIDTH, device=device)

        def score(x: Tensor, level: int) -> Tensor:
            return network(x, torch.full((1,), level, device=device), code, content)

        *_, mel = reverse_diffusion(score, mel, schedule)
        return vocoder(mel)

    return run


def knn_vc_design(transformers: Any) -> Callable[[Tensor], Tensor]:
    """Six layers of WavLM-Large, then HiFi-GAN V1 at WavLM's frame rate. Its search for neighbours is not counted."""
    sizes = {"hidden_size": 1024, "num_hidden_layers": 6, "num_attention_heads": 16, "intermediate_size": 4096}
    encoder = transformers.WavLMModel(
        transformers.WavLMConfig(**sizes, feat_extract_norm="layer", do_stable_layer_norm=True)
    ).eval()
    config = transformers.SpeechT5HifiGanConfig(
        model_in_dim=1024, upsample_rates=[10, 8, 2, 2], upsample_kernel_sizes=[20, 16, 4, 4], normalize_before=False
    )
    vocoder = transformers.SpeechT5HifiGan(config).eval()
    return lambda wave: vocoder(encoder(wave[None]).last_hidden_state)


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
    usual = np.median(times, axis=0)
    return [[name, f"{median:.2f}", f"{median / usual[0]:.2f}"] for name, median in zip(commands, usual, strict=True)]


def benchmark(model: str | None, precision: str, rounds: int) -> str:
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
        "the paper's design": partial(paper_design(transformers), torch.from_numpy(wave)),
        "kNN-VC's design": partial(knn_vc_design(transformers), torch.from_numpy(wave)),
    }
    median = medians(theirs | ours, rounds)
    with _timed_stages() as stages:
        whole = sum(seconds_for(ours[converter.samplers[0]]) for _ in range(rounds))
    stages["reading and the rest"] = whole - sum(stages.values())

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
            *_learning(converter, rounds),
            table(["from a cold start", "seconds", "× import torch"], cold),
            f"Peak memory of a process that converts this recording: {peak}.",
        ]
    )


_CLIPS, _CLIP_SECONDS = 100, 3


def benchmark_folder(model: str | None, precision: str, device: str = "cpu") -> str:
    converter, seconds = VoiceGrad.from_pretrained(model, precision=precision, device=device), _CLIPS * _CLIP_SECONDS
    wave = np.resize(speech(), seconds * SAMPLE_RATE)
    converter.convert((SAMPLE_RATE, speech()), converter.speakers[0], progress=False)

    def convert(files: list[Path]) -> None:
        for result in converter.convert_all(files, converter.speakers[0], progress=False):
            result.save(files[0].with_name("out.wav"))

    def rate(clips: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, f"{i}.wav") for i in range(clips)]
            for file, clip in zip(files, np.split(wave, clips), strict=True):
                soundfile.write(file, clip, SAMPLE_RATE)
            return seconds / seconds_for(partial(convert, files))

    rates = {"one file": rate(1), f"{_CLIPS} clips": rate(_CLIPS)}
    rows = [[name, f"{each:.1f}", f"{100 * each / rates['one file']:.0f}"] for name, each in rates.items()]
    heading = f"{seconds} seconds of speech, file in to file out, on {device}. {machine(precision)}"
    return heading + "\n\n" + table(["as", "× real time", "% of one file's rate"], rows)


def benchmark_device(model: str | None, precision: str, device: str, rounds: int) -> str:
    """Each result ends on the CPU, so no timing stops while the device is still at work."""
    converter, wave = VoiceGrad.from_pretrained(model, precision=precision, device=device), speech()
    paper = paper_design(require("transformers", "The benchmark"), on := pick_device(device))
    works: dict[str, Callable[[], object]] = {"the paper's design": lambda: paper(torch.from_numpy(wave).to(on)).cpu()}
    for name in converter.samplers:
        works[name] = partial(
            converter.convert, (SAMPLE_RATE, wave), converter.speakers[0], sampler=name, progress=False
        )
    rows = [[name, f"{seconds:.3f}", f"{seconds / SECONDS:.4f}"] for name, seconds in medians(works, rounds).items()]
    heading = f"{SECONDS} seconds of speech on {on}. The paper gives a real-time factor of 0.0235 on a V100."
    return "\n\n".join(
        [heading, table(["", "seconds", "real-time factor"], rows), benchmark_folder(model, precision, device)]
    )
