"""`--folder`: many short clips beside one long file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from ...audio.mel import SAMPLE_RATE
from ...model import VoiceGrad
from ...support.text import table
from .measuring import machine, seconds_for, speech

_CLIPS, _CLIP_SECONDS = 100, 3


def benchmark_folder(model: str | None, precision: str) -> str:
    converter, seconds = VoiceGrad.from_pretrained(model, precision=precision), _CLIPS * _CLIP_SECONDS
    wave = np.resize(speech(), seconds * SAMPLE_RATE)
    converter.convert((SAMPLE_RATE, speech()), converter.speakers[0], progress=False)

    def convert(file: Path) -> None:
        converter.convert(file, converter.speakers[0], progress=False).save(file.with_name("out.wav"))

    def rate(clips: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, f"{i}.wav") for i in range(clips)]
            for file, clip in zip(files, np.split(wave, clips), strict=True):
                soundfile.write(file, clip, SAMPLE_RATE)
            return seconds / sum(seconds_for(partial(convert, file)) for file in files)

    rates = {"one file": rate(1), f"{_CLIPS} clips": rate(_CLIPS)}
    rows = [[name, f"{each:.1f}", f"{100 * each / rates['one file']:.0f}"] for name, each in rates.items()]
    heading = f"{seconds} seconds of speech, file in to file out. {machine(precision)}"
    return heading + "\n\n" + table(["as", "× real time", "% of one file's rate"], rows)
