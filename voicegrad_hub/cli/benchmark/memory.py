"""`--long` and `--lengths`: memory, on long recordings and over many."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import soxr

from ... import examples
from ...audio.mel import SAMPLE_RATE
from ...model import VoiceGrad
from ...networks.top_band import FULL_RATE
from ...support.text import table
from .measuring import SECONDS, in_new_process, machine, memory, seconds_for, speech

_LENGTHS, _LONGEST = 60, 30  # recordings, and seconds


def convert_file(model: str | None, precision: str, source: Path, rate: int = SAMPLE_RATE) -> tuple[float, str]:
    """The seconds from file to file with a warm model, and this process's peak memory."""
    converter = VoiceGrad.from_pretrained(model, precision=precision)
    converter.convert(examples.GREETING, converter.speakers[0], progress=False)
    convert = partial(converter.convert, source, converter.speakers[0], sample_rate=rate)
    seconds = seconds_for(lambda: convert().save(source.with_name("out.wav")))
    return seconds, memory(peak=True)


def _convert_lengths(model: str | None, precision: str, lengths: list[int]) -> list[list[str]]:
    """Memory after the first recording, and after every tenth from there."""
    converter, wave, rows = VoiceGrad.from_pretrained(model, precision=precision), speech(), []
    for done, samples in enumerate(lengths):
        converter.convert((SAMPLE_RATE, np.resize(wave, samples)), converter.speakers[0], progress=False)
        if done % 10 == 0:
            rows.append(
                [f"{done} more" if done else "the longest", *(memory(peak, fine=True) for peak in (False, True))]
            )
    return rows


def benchmark_long(model: str | None, precision: str) -> str:
    rate, rows = 44_100, []
    stereo = soxr.resample(speech(), SAMPLE_RATE, rate)[:, None] * [1.0, 0.8]
    for minutes, wanted in ((3, SAMPLE_RATE), (3, FULL_RATE), (60, FULL_RATE)):
        with tempfile.TemporaryDirectory() as folder:
            with soundfile.SoundFile(source := Path(folder, "in.wav"), "w", rate, 2, "PCM_16") as file:
                for _ in range(minutes * 60 // SECONDS):
                    file.write(stereo)
            seconds, peak = in_new_process(convert_file, model, precision, source, wanted)
        rows.append([str(minutes), str(wanted), f"{seconds:.1f}", peak])
    heading = f"A 44.1 kHz stereo WAV, file in to file out. {machine(precision)}"
    return heading + "\n\n" + table(["minutes", "output (Hz)", "seconds", "peak memory"], rows)


def benchmark_lengths(model: str | None, precision: str) -> str:
    """What a server sees: one process, and recordings that each have a new length."""
    seconds = [_LONGEST, *np.random.default_rng(0).permutation(np.geomspace(0.5, _LONGEST, _LENGTHS, endpoint=False))]
    rows = in_new_process(_convert_lengths, model, precision, [int(each * SAMPLE_RATE) for each in seconds])
    heading = f"Recordings from 0.5 to {_LONGEST} seconds long, in one process. {machine(precision)}"
    return heading + "\n\n" + table(["after", "memory", "peak memory"], rows)
