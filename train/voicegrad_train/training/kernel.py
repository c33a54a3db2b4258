"""A stage of the kind `kernel`: the centres by k-means, and then each voice's weights in closed form."""

import random
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import tqdm

from voicegrad_hub.conversion.adaptation.kernel_fit import Misses, best_weights, misses
from voicegrad_hub.conversion.adaptation.learning import adaptation_set
from voicegrad_hub.conversion.adaptation.reference import gather_speech, read_reference
from voicegrad_hub.conversion.engine import Engine
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import Config
from voicegrad_hub.networks.kernel import directions
from voicegrad_hub.support.errors import AudioError, VoiceGradError

from ..stages import KernelStage

_POINTS = 6000  # of each voice's frames, for the centres


def spherical_k_means(points: Tensor, count: int, rounds: int, generator: torch.Generator) -> Tensor:
    """Centres of length 1 for points of length 1. One that no point is nearest to stays where it is."""
    centres = points[torch.randperm(max(len(points), count), generator=generator)[:count] % len(points)]
    for _ in range(rounds):
        nearest = torch.cat([(part @ centres.T).argmax(1) for part in points.split(4096)])
        centres = F.normalize((1e-6 * centres).index_add(0, nearest, points))
    return centres


def _missed(engine: Engine, speaker: int, files: list[Path], seconds: float) -> Misses:
    shuffled = random.Random(0).sample(files, len(files))
    try:
        passage = gather_speech(engine, read_reference(shuffled), most=seconds, again=True)
    except AudioError as error:
        raise VoiceGradError(f"Cannot fit the voice {engine.config.speakers[speaker]!r}. {error}") from error
    voice = engine.networks.speakers(torch.eye(len(engine.config.voices), device=engine.device)[[speaker]])
    return misses(engine.networks, voice, adaptation_set(engine, passage, without=speaker)[0])


def fit_kernel(config: Config, networks: Networks, stage: KernelStage, voices: list[list[Path]]) -> dict[str, Tensor]:
    """The tensors that the stage changes, from each voice's recordings."""
    generator = torch.Generator().manual_seed(0)
    with Engine(config, networks.eval(), "auto", None).running() as engine:
        bar = tqdm(voices, stage.name, unit="voice", disable=None)
        missed = [_missed(engine, speaker, files, stage.seconds) for speaker, files in enumerate(bar)]
        points = [directions(each.hidden, each.hidden.mean(0))[:: -(-len(each.hidden) // _POINTS)] for each in missed]
        readout = engine.networks.kernel
        assert readout
        centres = spherical_k_means(torch.cat(points), len(readout.centres), stage.steps, generator)
        readout.centres, readout.usual_pitch = centres.half().float(), torch.zeros_like(readout.usual_pitch)
        fitted = [best_weights(readout, each) for each in missed]
    return {
        "kernel.centres": readout.centres,
        "kernel.usual_pitch": torch.stack([voice.pitch for voice in fitted]).mean(0),
        "score.kernels": torch.stack([voice.flat() for voice in fitted]),
    }
