"""Time and memory on long recordings and videos, and memory over many."""

import tempfile
from functools import partial
from pathlib import Path

import av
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


def convert_file(
    model: str | None, precision: str, source: Path, suffix: str = ".wav", rate: int | None = None
) -> tuple[float, str]:
    """The seconds from file to file with a warm model, and this process's peak memory."""
    converter = VoiceGrad.from_pretrained(model, precision=precision)
    converter.convert(examples.GREETING, converter.speakers[0], progress=False)
    convert = partial(converter.convert, source, converter.speakers[0], sample_rate=rate)
    seconds = seconds_for(lambda: convert().save(source.with_name(f"out{suffix}")))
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
            seconds, peak = in_new_process(convert_file, model, precision, source, ".wav", wanted)
        rows.append([str(minutes), str(wanted), f"{seconds:.1f}", peak])
    heading = f"A 44.1 kHz stereo WAV, file in to file out. {machine(precision)}"
    return heading + "\n\n" + table(["minutes", "output (Hz)", "seconds", "peak memory"], rows)


def benchmark_lengths(model: str | None, precision: str) -> str:
    """What a server sees: one process, and recordings that each have a new length."""
    seconds = [_LONGEST, *np.random.default_rng(0).permutation(np.geomspace(0.5, _LONGEST, _LENGTHS, endpoint=False))]
    rows = in_new_process(_convert_lengths, model, precision, [int(each * SAMPLE_RATE) for each in seconds])
    heading = f"Recordings from 0.5 to {_LONGEST} seconds long, in one process. {machine(precision)}"
    return heading + "\n\n" + table(["after", "memory", "peak memory"], rows)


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


def benchmark_video(model: str | None, precision: str) -> str:
    rows = []
    for minutes in _MINUTES:
        with tempfile.TemporaryDirectory() as folder:
            _write_talk(source := Path(folder, "talk.mkv"), minutes)
            seconds, peak = in_new_process(convert_file, model, precision, source, ".mp4")
        rows.append([str(minutes), f"{seconds:.1f}", peak])
    heading = f"A 48 kHz stereo video, file in to file out, with its background kept. {machine(precision)}"
    return heading + "\n\n" + table(["minutes", "seconds", "peak memory"], rows)
