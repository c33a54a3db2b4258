"""`--exported`: the load of `voicegrad export`'s graph in ONNX Runtime."""

import json
import time
from pathlib import Path

import numpy as np
import soxr

from ...audio.mel import SAMPLE_RATE
from ...export.folder import GRAPH, VOICES
from ...networks.top_band import FULL_RATE
from ...support.errors import VoiceGradError
from ...support.optional import require
from ...support.text import table
from .measuring import speech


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
