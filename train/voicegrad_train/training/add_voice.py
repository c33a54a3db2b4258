"""`voicegrad-train add-voice`: a new voice from a minute and a half of speech.

Only the voice's own embedding and its adapters learn. Every shared weight stays as it was, so the old voices do too.
"""

import os
import secrets
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE
from voicegrad_hub.audio.reading import find_recordings, read
from voicegrad_hub.conversion.analysis import analyse
from voicegrad_hub.conversion.engine import Engine
from voicegrad_hub.hub.checkpoint import read_checkpoint
from voicegrad_hub.hub.locating import locate
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import Config, Voice
from voicegrad_hub.networks.score import ScoreNetwork
from voicegrad_hub.support.devices import pick_device
from voicegrad_hub.support.errors import AudioError, VoiceGradError
from voicegrad_hub.support.terminal import say

from ..corpus.batches import TrainingData, pitch_range
from ..corpus.cache import Clip
from ..corpus.preparation import open_cache
from ..objectives.score import ScoreObjective
from ..processes import Processes
from ..recipe import Stage
from .learner import Learner
from .loop import train

MIN_SECONDS = 30  # of speech, without its pauses
STEPS = 1000
_VIEWED_SECONDS = 1500  # altered copies are made until there is about this much to learn from
_PER_VOICE = ("pitch_range", "score.voices", "score.adapters")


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


def _learn(config: Config, base: Networks, clips: list[Clip], steps: int, device: torch.device) -> Networks:
    """Networks that know only the new voice."""
    torch.manual_seed(0)
    networks = Networks(replace(config, voices=(Voice("new"),), added_voices=1))
    networks.load_state_dict({name: w for name, w in base.state_dict().items() if name not in _PER_VOICE}, strict=False)
    networks.pitch_range[0] = pitch_range(clips)
    score = networks.to(device).requires_grad_(False).score
    assert isinstance(score, ScoreNetwork) and score.adapters is not None
    score.voices.zero_().requires_grad_()  # the average speaker
    score.adapters.requires_grad_()
    stage = Stage(
        "voice",
        "score",
        steps,
        optimiser="adamw",
        learning_rate=4e-3,
        warmup=10,
        cooldown=0.7,
        without_pitch=0.15,
        without_content=0.1,
        speaker_noise=0,
        typical=0.9,
    )
    objective = ScoreObjective(networks, TrainingData([clips], [], []), stage)
    train(objective, Learner(objective.parts(), stage), Processes(device))
    return networks.cpu()


def _joined(config: Config, base: Networks, new: Networks) -> Networks:
    weights, rows = base.state_dict(), new.state_dict()
    for name in _PER_VOICE:
        weights[name] = torch.cat([weights.get(name, rows[name][:0]), rows[name].half().float()])
    networks = Networks(config)
    networks.load_state_dict(weights)
    return networks.eval()


def add_voice(
    source: Path, name: str, output: Path, model: str | None = None, description: str = "", steps: int = STEPS
) -> None:
    """Write a checkpoint with one more voice, and sample.wav, to `output`, which appears whole or not at all."""
    config, base = read_checkpoint(locate(model))
    if not name.strip():
        raise VoiceGradError("The voice needs a name.")
    if name in config.speakers:
        raise VoiceGradError(f"The name {name!r} is taken. The model has: {', '.join(config.speakers)}.")
    if config.architecture.network == "unet":
        raise VoiceGradError("A voice cannot be added to the paper's U-Net. Train one with the voice, using `fit`.")
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise VoiceGradError(f"{output} already exists and is not an empty folder. Choose another output.")
    files, seconds = _usable(source, Engine(config, base, "auto", None))

    device, output = pick_device("cuda" if torch.cuda.is_available() else "cpu"), output.resolve()
    partial = output.with_name(f".{secrets.token_hex(8)}.partial")
    partial.mkdir(parents=True)  # a folder that cannot be written shows now, not after the training
    try:
        with tempfile.TemporaryDirectory() as folder:
            cache, clips = open_cache(Path(folder), config.architecture, device), []
            views = min(max(round(_VIEWED_SECONDS / seconds), 2), 16, 1 + steps // 10)
            for file in tqdm(files, "features", unit="clip"):
                try:
                    clips.append(cache.get(file, views))
                except AudioError as error:
                    say(f"Skipped. {error}")
            if not clips:
                raise VoiceGradError("None of the recordings has a clear enough pitch to learn from.")
            new = _learn(config, base, clips, steps, device)
        config = replace(
            config, voices=(*config.voices, Voice(name, description)), added_voices=config.added_voices + 1
        )
        converter = VoiceGrad(config, _joined(config, base, new))
        converter.save_pretrained(partial)
        converter.convert(examples.WOMAN, name, seed=0, progress=False).save(partial / "sample.wav")
        if output.exists():  # it may be someone's working directory, so it is filled rather than replaced
            for file in partial.iterdir():
                os.replace(file, output / file.name)
        else:
            os.replace(partial, output)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
