"""`--video`: the time and memory of a long video whose music is kept."""

import tempfile
from pathlib import Path

import av
import numpy as np
import soxr

from ... import examples
from ...audio.mel import SAMPLE_RATE
from ...model import VoiceGrad
from ...networks.top_band import FULL_RATE
from ...support.text import table
from .measuring import SECONDS, in_new_process, machine, memory, seconds_for, speech

_MINUTES = (3, 30)
_CHORD = (220.0, 277.2, 329.6)  # Hz


def _write_talk(path: Path, minutes: int) -> None:
    """Stereo speech over a chord 10 dB down, with a small picture every SECONDS."""
    voice = soxr.resample(speech(), SAMPLE_RATE, FULL_RATE)
    chord = np.sin(2 * np.pi * np.outer(_CHORD, np.arange(len(voice)) / FULL_RATE)).sum(0)
    sound = np.outer([1.0, 0.8], voice) + np.outer([0.8, 1.0], chord * voice.std() / chord.std() / 10**0.5)
    samples = (sound.T * 30_000 / np.abs(sound).max()).astype(np.int16).reshape(1, -1)
    with av.open(path, "w") as container:
        pictures = container.add_stream("mpeg4", rate=1, width=64, height=64)
        track = container.add_stream("pcm_s16le", rate=FULL_RATE, layout="stereo")
        assert isinstance(pictures, av.VideoStream) and isinstance(track, av.AudioStream)
        for second in range(0, round(60 * minutes), SECONDS):
            picture = av.VideoFrame.from_ndarray(np.zeros((64, 64, 3), np.uint8))
            block = av.AudioFrame.from_ndarray(samples, "s16", "stereo")
            picture.pts, block.pts, block.sample_rate = second, second * FULL_RATE, FULL_RATE
            container.mux([*pictures.encode(picture), *track.encode(block)])
        container.mux([*pictures.encode(None), *track.encode(None)])


def _convert(model: str | None, precision: str, source: Path) -> list[str]:
    converter = VoiceGrad.from_pretrained(model, precision=precision)
    voice, output = converter.speakers[0], source.with_suffix(".mp4")
    converter.convert(examples.GREETING, voice, progress=False)
    seconds = seconds_for(lambda: converter.convert(source, voice, background="keep").save(output))
    return [f"{seconds:.1f}", memory(peak=True)]


def benchmark_video(model: str | None, precision: str) -> str:
    rows = []
    for minutes in _MINUTES:
        with tempfile.TemporaryDirectory() as folder:
            _write_talk(source := Path(folder, "talk.mkv"), minutes)
            rows.append([str(minutes), *in_new_process(_convert, model, precision, source)])
    heading = f"A 48 kHz stereo video, file in to file out, with its background kept. {machine(precision)}"
    return heading + "\n\n" + table(["minutes", "seconds", "peak memory"], rows)
