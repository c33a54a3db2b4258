"""`voicegrad-train add-voice`: `learn_voice` on a folder, and a checkpoint with that voice."""

import os
import secrets
import shutil
from pathlib import Path

import torch

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.conversion.analysis import analyse
from voicegrad_hub.conversion.engine import Engine
from voicegrad_hub.hub.voices import check_name
from voicegrad_hub.support.errors import AudioError, VoiceGradError
from voicegrad_hub.support.terminal import say

MIN_SECONDS = 30  # of speech, without its pauses


def _usable(source: Path, engine: Engine) -> list[Path]:
    """The recordings that hold speech. Says what it leaves out."""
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
    return usable


def add_voice(
    source: Path,
    name: str,
    output: Path,
    model: str | None = None,
    description: str = "",
    one_person: bool = False,
) -> None:
    """Write a checkpoint with one more voice, and sample.wav, to `output`, which appears whole or not at all."""
    base = VoiceGrad.from_pretrained(model)
    check_name(base._config, name)
    if not base.capabilities.learns_voices:
        raise VoiceGradError("A voice cannot be added to the paper's U-Net. Train one with the voice, using `fit`.")
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise VoiceGradError(f"{output} already exists and is not an empty folder. Choose another output.")
    voice = base.learn_voice(_usable(source, base._engine()), people=1 if one_person else None)

    output = output.resolve()
    partial = output.with_name(f".{secrets.token_hex(8)}.partial")
    partial.mkdir(parents=True)
    try:
        converter = base.with_voice(name, voice, description)
        converter.save_pretrained(partial)
        converter.convert(examples.WOMAN, name, seed=0, progress=False).save(partial / "sample.wav")
        if output.exists():  # it may be someone's working directory, so it is filled rather than replaced
            for file in partial.iterdir():
                os.replace(file, output / file.name)
        else:
            os.replace(partial, output)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
