"""Ways to make audio, and to say what is in it."""

import csv
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import av
import numpy as np
import soxr
import torch
from swift_f0 import SwiftF0
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from voicegrad_hub import examples
from voicegrad_hub.audio.formants import envelope, warped
from voicegrad_hub.audio.mel import log_mel
from voicegrad_hub.networks.config import Architecture
from voicegrad_train.evaluation import judges

ROOT = Path(__file__).parent.parent
PAPER_CHECKPOINT = ROOT / "checkpoints/paper-dpm-bnf"
RATE = 16_000
HOSTILE = "<img src=x onerror=document.title='hacked'>"
ALL_STAGES = ("tracker", "vocoder", "encoder", "score", "adversarial")
OFFLINE = {
    "detail_layer": 1,
    "pitch_classes": 148,
    "cleaner_blocks": 2,
    "top_band_blocks": 1,
    "whispers": True,
}
LIVE = {**OFFLINE, "live_blocks": 1}

with (examples.FOLDER / "transcripts.tsv").open(encoding="utf-8") as _file:
    TEXT = {Path(row["file"]).stem: row["text"] for row in csv.DictReader(_file, delimiter="\t")}


def tiny_architecture(whisper, **changes):
    sizes = {"width": 16, "encoder_blocks": 1, "denoiser_blocks": 1, "vocoder_width": 16, "vocoder_blocks": 1}
    sizes |= {"reference_blocks": 1, "voice_features": 8}
    content = {"content_model": str(whisper), "content_width": 64, "content_layers": 1}
    return Architecture(**{**sizes, **content, "tracker_width": 16, "tracker_blocks": 1, **changes})


def cer(wave, text):
    return judges.character_error_rate([text], [judges.transcribe(wave)])


def pitch_track(wave):
    """F0 in Hz, and whether each frame is voiced, by a tracker that conversion doesn't use."""
    track = SwiftF0(spin=False).detect(wave * 0.5 / max(np.abs(wave).max(), 1e-12), RATE, fmin=50, fmax=700)
    return track.pitch_hz, track.confidence > 0.7


def median_pitch(wave):
    f0, voiced = pitch_track(wave)
    return np.median(f0[voiced])


def semitones(a, b):
    return 12 * np.log2(a / b)


def formant_rise(before, after):
    """The semitones by which one sound's envelopes must be moved to fit the other's best."""
    ours, theirs = (
        envelope(mel := log_mel(torch.from_numpy(x)), torch.full((len(mel),), 250.0)) for x in (before, after)
    )
    loud, shifts = ours.amax(-1) > ours.max() - 1, torch.linspace(-5, 5, 41)
    errors = (warped(ours[loud].expand(41, -1, -1), 2 ** (shifts / 12)) - theirs[loud])[..., 10:65]
    return float(shifts[errors.var(-1).mean(-1).argmin()])


def decibels(wave):
    return 10 * np.log10(np.mean(np.square(wave, dtype=np.float64)) + 1e-30)


def lag(source, converted, rate=RATE, most=0.4):
    """The seconds by which one loudness curve follows the other."""
    step = rate // 1000
    a, b = (np.square(x[: len(x) // step * step]).reshape(-1, step).mean(1) for x in (source, converted))
    a, b = (np.convolve(x, np.hanning(25), "same") ** 0.3 for x in (a, b))
    a = a[: len(b) - round(1000 * most)]
    return np.argmax(np.correlate(b - b.mean(), a - a.mean(), "valid")) * step / rate


def resampled(wave, rate):
    return soxr.resample(wave, RATE, rate)


def encode(path, wave, container, codec, rate=48_000, video=False, delay=0.0, options=None):
    """Write mono speech through FFmpeg's libraries, beside a picture if asked, starting `delay` seconds late."""
    samples = resampled(wave, rate)
    with av.open(str(path), "w", format=container, options=options or {}) as output:
        sound = output.add_stream(codec, rate=rate, layout="mono")
        sound.bit_rate = 64_000
        if video:
            picture = output.add_stream("mpeg4", rate=5)
            picture.width = picture.height = 32
            for _ in range(int(5 * (len(wave) / RATE + delay))):
                output.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8), format="rgb24")))
            output.mux(picture.encode(None))
        frame = av.AudioFrame.from_ndarray(samples[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = rate, round(delay * rate)
        output.mux([*sound.encode(frame), *sound.encode(None)])
    return path


class _Address(str):
    """A server's URL, with its `process`."""


@contextmanager
def serving(command, environment, folder):
    """Run a demo's server on a free loopback port, and yield its address."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = int(environment.get("GRADIO_SERVER_PORT") or probe.getsockname()[1])
    url, log = f"http://127.0.0.1:{port}", folder / "server.log"
    environment = {
        **environment,
        "PYTHONUNBUFFERED": "1",
        "GRADIO_SERVER_PORT": str(port),
        "GRADIO_SERVER_NAME": "127.0.0.1",
    }
    with (
        log.open("w") as output,
        subprocess.Popen(command, env=environment, cwd=folder, stdout=output, stderr=output, process_group=0) as server,
    ):
        try:
            for _ in range(600):
                assert server.poll() is None, log.read_text()
                if "Running on" in log.read_text():
                    break
                time.sleep(0.2)
            urllib.request.urlopen(url, timeout=30).close()
            (address := _Address(url)).process = server
            yield address
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)  # with its workers


def app(folder, command=(ROOT / "app.py",), **environment):
    """The demo, which keeps its files under `folder`."""
    environment = {**os.environ, "GRADIO_TEMP_DIR": str(folder / "cache"), "VOICEGRAD_LIVE": "off", **environment}
    return serving([sys.executable, *command], environment, folder)


def rows(text):
    """The cells of some Markdown tables, by each row's first."""
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]
    return {line[0]: line[1:] for line in lines}


def named_rows(text):
    """The cells of some Markdown tables, by each row's first and then by their headings."""
    tables = [list(rows(table).items()) for table in text.split("\n\n") if table.startswith("|")]
    return {name: dict(zip(table[0][1], cells, strict=True)) for table in tables for name, cells in table[2:]}


def late_loss(output, stage, name):
    """Over a stage's last steps. Runs of one seed draw the same batches, so theirs can be compared."""
    events = EventAccumulator(f"{output}/run/{stage}").Reload().Scalars(f"loss/{name}")
    return np.mean([event.value for event in events[-10:]])


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def commands(page, block=0):
    """The words of each line in one of a page's shell examples."""
    return [shlex.split(line, comments=True) for line in blocks(page, "sh")[block].splitlines()]
