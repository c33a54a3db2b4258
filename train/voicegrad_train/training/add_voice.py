"""`voicegrad-train add-voice`: a new voice from a minute and a half of speech.

Only the voice's own embedding and its adapters learn. Every shared weight stays as it was, so the old voices do too.
"""

import os
import secrets
import shutil
from pathlib import Path

import torch

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.folders import find_recordings
from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE
from voicegrad_hub.audio.reading import read
from voicegrad_hub.conversion.analysis.recording import analyse
from voicegrad_hub.conversion.engine import Engine
from voicegrad_hub.hub.checkpoint import read_checkpoint
from voicegrad_hub.hub.locating import locate
from voicegrad_hub.networks.config import Voice
from voicegrad_hub.networks.voices import check_name, joined
from voicegrad_hub.support.devices import pick_device
from voicegrad_hub.support.errors import AudioError, VoiceGradError
from voicegrad_hub.support.terminal import say

from .new_voice import from_a_learned_voice, from_the_average

MIN_SECONDS = 30  # of speech, without its pauses


def _usable(source: Path, engine: Engine) -> tuple[list[Path], float]:
    """The recordings that hold speech, and how many seconds of it. Says what it leaves out."""
    if not source.exists():
        raise VoiceGradError(f"The folder {source} does not exist.")
    files = [source]
    if source.is_dir():  # the content decides what is audio, so files of any name are tried
        others = [
            file
            for file in source.rglob("*")
            if file.is_file() and not any(p.startswith(".") for p in file.relative_to(source).parts)
        ]
        files = sorted({*find_recordings(source), *others})
    usable, total = [], 0.0
    for file in files:
        try:
            with torch.inference_mode():
                dynamics = analyse(engine, read(file)).dynamics
            if dynamics.voiced.sum() < 10:
                raise AudioError(f"Cannot use {file}: it holds no voiced speech.")
        except AudioError as error:
            say(f"Skipped. {error}")
        else:
            usable.append(file)
            total += dynamics.speech.sum() * HOP / SAMPLE_RATE
    say(f"Found {total:.0f} seconds of speech in {len(usable)} of {len(files)} files.")
    if total < MIN_SECONDS:
        raise VoiceGradError(
            f"That is too little. A voice needs at least {MIN_SECONDS} seconds of speech, and 90 is better."
        )
    return usable, total


def add_voice(
    source: Path,
    name: str,
    output: Path,
    model: str | None = None,
    description: str = "",
    steps: int | None = None,
    one_person: bool = False,
) -> None:
    """Write a checkpoint with one more voice, and sample.wav, to `output`, which appears whole or not at all."""
    config, base = read_checkpoint(locate(model))
    check_name(config, name)
    if config.architecture.network == "unet":
        raise VoiceGradError("A voice cannot be added to the paper's U-Net. Train one with the voice, using `fit`.")
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise VoiceGradError(f"{output} already exists and is not an empty folder. Choose another output.")
    files, seconds = _usable(source, Engine(config, base, "auto", None))

    device, output = pick_device("cuda" if torch.cuda.is_available() else "cpu"), output.resolve()
    partial = output.with_name(f".{secrets.token_hex(8)}.partial")
    partial.mkdir(parents=True)  # a folder that cannot be written shows now, not after the training
    try:
        if config.architecture.reference_blocks:
            rows = from_a_learned_voice(config, base.to(device), files, steps, one_person)
        else:
            rows = from_the_average(config, base, files, seconds, steps, device)
        converter = VoiceGrad(*joined(config, base, Voice(name, description), rows))
        converter.save_pretrained(partial)
        converter.convert(examples.WOMAN, name, seed=0, progress=False).save(partial / "sample.wav")
        if output.exists():  # it may be someone's working directory, so it is filled rather than replaced
            for file in partial.iterdir():
                os.replace(file, output / file.name)
        else:
            os.replace(partial, output)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
