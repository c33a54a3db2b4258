"""The load of a stream, and of its exported graph."""

import json
import time
from pathlib import Path

import numpy as np
import soxr
import torch

from ...audio.mel import SAMPLE_RATE, Samples
from ...export.folder import GRAPH, VOICES
from ...model import VoiceGrad
from ...networks.top_band import FULL_RATE
from ...support.errors import VoiceGradError
from ...support.optional import require
from ...support.text import table
from .measuring import SECONDS, in_new_process, machine, memory, speech


def _delay(source: Samples, converted: Samples, rate: int) -> float:
    """The lag, in seconds, at which the two loudness curves match best."""
    step = rate // 1000
    powers = (np.square(wave[: len(wave) // step * step]).reshape(-1, step).mean(1) for wave in (source, converted))
    curves = [np.convolve(power, np.hanning(25), "same") ** 0.3 for power in powers]
    theirs, ours = (curve - curve.mean() for curve in curves)
    return float(np.argmax(np.correlate(ours, theirs[:-400], "valid")) * step / rate)


def _stream(model: str | None, rounds: int) -> tuple[float, list[list[str]]]:
    """The latency, and rows for the first two rounds of the sample, for the last, and for all."""
    torch.set_num_threads(1)
    converter = VoiceGrad.from_pretrained(model, precision="float32")
    stream = converter.stream(converter.speakers[0], sample_rate=FULL_RATE)
    wave, rows, times = soxr.resample(speech(), SAMPLE_RATE, FULL_RATE), [], np.zeros((rounds, 50 * SECONDS))

    def timings(seconds: np.ndarray) -> list[str]:
        return [f"{50 * seconds.mean():.2f}", *(f"{1000 * each:.1f}" for each in np.quantile(seconds, [0.99, 1]))]

    for turn in range(rounds):
        made = []
        for i, block in enumerate(np.array_split(wave, times.shape[1])):
            start = time.perf_counter()
            made.append(stream.push(block))
            times[turn, i] = time.perf_counter() - start
        if turn in (0, 1, rounds - 1):
            delay = f"{1000 * _delay(wave, np.concatenate(made), FULL_RATE):.0f}"
            name = f"{turn * SECONDS} to {(turn + 1) * SECONDS}"
            rows.append([name, *timings(times[turn]), delay, memory(False, fine=True)])
    return stream.latency, [*rows, ["all", *timings(times), "", ""]]


def benchmark_live(model: str | None, minutes: float) -> str:
    if not 0 < minutes <= 24 * 60:
        raise VoiceGradError(f"minutes must be above 0 and at most a day's, not {minutes}.")
    latency, rows = in_new_process(_stream, model, max(round(minutes * 60 / SECONDS), 1))
    heading = f"Blocks of 20 ms at 48 kHz, with a latency of {1000 * latency:.1f} ms. {machine('float32', 1)}"
    columns = ["seconds", "share of real time", "99% of pushes (ms)", "longest (ms)", "delay (ms)", "memory"]
    return heading + "\n\n" + table(columns, rows)


def benchmark_exported(folder: Path, rounds: int) -> str:
    runtime = require("onnxruntime", "This benchmark")
    if not (folder / GRAPH).is_file():
        raise VoiceGradError(f"{folder} has no {GRAPH}. Make it with `voicegrad export`.")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = 1
    session = runtime.InferenceSession(folder / GRAPH, options, providers=["CPUExecutionProvider"])
    step, size, _ = (each.shape[0] for each in session.get_inputs())
    voice = np.fromfile(folder / next(iter(json.loads((folder / VOICES).read_bytes()).values())), "<f4")
    wave, state, times = soxr.resample(speech(), SAMPLE_RATE, FULL_RATE), np.zeros(size, np.float32), []
    for audio in np.resize(wave, (max(rounds, 1) * len(wave) // step, step)):
        start = time.perf_counter()
        _, state = session.run(None, {"audio": audio, "state": state, "voice": voice})
        times.append(time.perf_counter() - start)
    row = [
        f"{np.mean(times) * FULL_RATE / step:.3f}",
        *(f"{1000 * each:.1f}" for each in np.quantile(times, [0.5, 0.99])),
        f"{(folder / GRAPH).stat().st_size / 1e6:.1f}",
    ]
    columns = ["share of real time", "a usual step (ms)", "99% of steps (ms)", "the graph (MB)"]
    return f"ONNX Runtime {runtime.__version__}, on one thread.\n\n{table(columns, [row])}"
