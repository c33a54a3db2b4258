"""Training one voice's own rows of a checkpoint, while every shared weight stays as it is."""

import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from voicegrad_hub.conversion.adaptation.kernel_fit import kernel_row
from voicegrad_hub.conversion.adaptation.learning import first_estimate
from voicegrad_hub.conversion.adaptation.readout import AdaptationSet, best_readout
from voicegrad_hub.conversion.adaptation.reference import gather_speech, read_reference
from voicegrad_hub.conversion.engine import Engine
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import Config, Voice
from voicegrad_hub.networks.speakers import VOICE_WIDTH
from voicegrad_hub.networks.voices import PER_VOICE
from voicegrad_hub.support.errors import AudioError, VoiceGradError
from voicegrad_hub.support.terminal import say

from ..corpus.batches import TrainingData, pitch_range
from ..corpus.features import Treatment
from ..corpus.preparation import open_cache
from ..objectives.denoiser import ScoreObjective
from ..objectives.voice import VoiceObjective
from ..processes import Processes
from ..stages import ScoreStage, Stage
from .learner import Learner
from .loop import train

_LEARNED_STEPS, _AVERAGE_STEPS = 400, 1000
_COPIED_FRAMES = 30_000  # copies in other voices are made until there is about this much to learn from
_VIEWED_SECONDS = 1500  # and altered copies, likewise


def _alone(config: Config, base: Networks) -> Networks:
    """Frozen networks that know only a new voice."""
    torch.manual_seed(0)
    networks = Networks(replace(config, voices=(Voice("new"),), added_voices=1))
    networks.load_state_dict({name: w for name, w in base.state_dict().items() if name not in PER_VOICE}, strict=False)
    return networks.requires_grad_(False)


def _rows(networks: Networks) -> dict[str, Tensor]:
    return {name: weight for name, weight in networks.state_dict().items() if name in PER_VOICE}


def from_a_learned_voice(
    config: Config, base: Networks, files: list[Path], steps: int | None, one_person: bool
) -> dict[str, Tensor]:
    """As `learn_voice` does it, with more copies, more steps, and adapters."""
    steps = steps or _LEARNED_STEPS
    with Engine(config, base, "auto", None).running() as engine:
        passage = gather_speech(engine, read_reference(files), 600, one_person)
        row, usual, examples = first_estimate(engine, passage, min(_COPIED_FRAMES, 100 * steps))
    networks, examples = _alone(config, base).to(engine.device), AdaptationSet(*(part.clone() for part in examples))
    table = networks.speakers
    assert table.refinements is not None
    networks.pitch_range[0], table.voices[0], table.refinements[0] = usual, row[0, :VOICE_WIDTH], row[0, VOICE_WIDTH:]
    stage = Stage("voice", "encoder", steps, 12, 80, "adamw", learning_rate=6e-3, warmup=5, cooldown=0.7, average=0.9)
    objective = VoiceObjective(networks, examples, stage)
    train(objective, Learner(objective.parts(), stage), Processes(engine.device))
    with torch.no_grad():
        readout = best_readout(networks.acoustic, objective.voice(), examples, statistics=networks.statistics)
        table.refinements[:, :-1] = torch.cat([objective.own["style"], readout], dim=-1)
        if table.kernels is not None:
            table.kernels[:] = kernel_row(networks, table(torch.ones_like(table.voices[:, :1])), examples)
    return _rows(networks)


def from_the_average(
    config: Config, base: Networks, files: list[Path], seconds: float, steps: int | None, device: torch.device
) -> dict[str, Tensor]:
    """For a checkpoint that has no reference encoder."""
    steps = steps or _AVERAGE_STEPS
    with tempfile.TemporaryDirectory() as folder:
        cache, clips = open_cache(Path(folder), config.architecture, device), []
        views = min(max(round(_VIEWED_SECONDS / seconds), 2), 16, 1 + steps // 10)
        for file in tqdm(files, "features", unit="clip", disable=None):
            try:
                clips.append(cache.get(file, Treatment(views)))
            except AudioError as error:
                say(f"Skipped. {error}")
        if not clips:
            raise VoiceGradError("None of the recordings has a clear enough pitch to learn from.")
        networks = _alone(config, base)
        networks.pitch_range[0] = pitch_range(clips)
        table = networks.to(device).speakers
        assert table.adapters is not None
        table.voices.zero_().requires_grad_()
        table.adapters.requires_grad_()
        stage = ScoreStage(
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
    return _rows(networks)
