"""The annealer learns from states on Algorithm 3's way from anyone's mel to the `fast` sampler's conversion of it."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn
from tqdm import tqdm

from voicegrad_hub.conversion.postfilter import postfilter
from voicegrad_hub.networks.annealer import scales, to_cepstra, widening
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import F0_MAX, F0_MIN, Pitch, pitch_input
from voicegrad_hub.sampling.schedules import GeometricSchedule

from ..corpus.batches import TrainingData, stack
from ..stages import Stage
from .base import Objective
from .corruption import in_a_room
from .examples import Speakers
from .perceptual import Targets

_SCHEDULE = GeometricSchedule()
_SIGMAS = [_SCHEDULE.noise(level) for level in range(1, _SCHEDULE.levels + 1)]
_WIDENINGS = widening(torch.tensor(_SIGMAS)).tolist()
_PULL = 0.1  # γ / σ² at the paper's ε: the share of the way to the clean mel that a step goes
_WHOLLY_FROM = 0.45  # a start at a lower σ converts only in part, as with the other variants
_OTHER_SETTINGS, _FIRST_LEVEL, _IN_A_ROOM, _SHIFTED = 0.15, 0.7, 0.12, 0.5  # shares of the examples
_USES, _MOST_PAIRS = 32, 30_000  # a pair costs several times as much as learning from it


class Moment(NamedTuple):
    """Where the sampler is after some steps, if its score is exact."""

    sigma: float
    source: float  # the share of the source that is left
    widened: float
    noise: float  # its standard deviation
    strength: float  # how far the whole run converts


def moment(start_level: int, steps: int, temperature: float, done: int) -> Moment:
    """After `done` updates, at `steps` to a level."""
    source, widened, variance = 1.0, 0.0, 0.0
    last = start_level - 1 + done // steps
    for at in range(start_level - 1, last + 1):
        kept = (1 - _PULL) ** (steps if at < last else done % steps)
        settled = (temperature * _SIGMAS[at]) ** 2 / (1 - _PULL / 2)
        source, widened = kept * source, kept * widened + (1 - kept) * _WIDENINGS[at]
        variance = kept**2 * variance + (1 - kept**2) * settled
    return Moment(_SIGMAS[last], source, widened, math.sqrt(variance), min(_SIGMAS[start_level - 1] / _WHOLLY_FROM, 1))


def _some_moment(rng: Generator) -> Moment:
    """Mostly with the paper's settings, and in the first few steps, which do the converting."""
    start, steps, temperature = 4, 32, 1.0
    if rng.random() < _OTHER_SETTINGS:
        start, steps = int(rng.choice([1, 2, 3, 4, 4, 4, 5, 7, 10, 14, 18])), int(rng.choice([8, 16, 32, 32, 64]))
        temperature = float(np.clip(rng.uniform(-0.5, 1.5), 0, 1))
    if rng.random() < _FIRST_LEVEL:
        return moment(start, steps, temperature, int(steps * rng.random() ** 5))
    return moment(start, steps, temperature, int(steps * (1 + (_SCHEDULE.levels - start) * rng.random() ** 1.3)))


@torch.no_grad()
def conversions(networks: Networks, data: TrainingData, stage: Stage, rng: Generator) -> list[Tensor]:
    """A batch of sources' normalised cepstra, those of their conversions, and the voices' codes and median F0."""
    statistics, voices = networks.statistics, Targets(data)
    rows = []
    for _ in range(stage.batch):
        mel, *heard = data.draw(rng, stage.frames, stage.background).load(["mel", "content0", "f0", "voicing"])
        rows.append([in_a_room(mel, rng) if rng.random() < _IN_A_ROOM else mel, *heard])
    mel, content, f0, voicing = stack(rows, networks.pitch_range.device)
    targets = Speakers.of([voices.draw(rng, stage.frames) for _ in rows], networks, data, rng)
    # Some voices speak at another height than their own, or the code alone would do.
    shifts = np.exp(rng.normal(0, 0.2, (len(rows), 1)) * (rng.random((len(rows), 1)) < _SHIFTED))
    median = targets.median_f0[:, None] * f0.new_tensor(shifts)
    f0 = (median * (f0 / f0.median(1, keepdim=True).values) ** 0.8).clamp(F0_MIN, F0_MAX)
    pitch, voice = pitch_input(Pitch(f0, voicing)), targets.voice(networks, refined=True)
    typical = statistics.restore(networks.acoustic(voice, content, pitch).mel)
    converted = torch.stack([postfilter(each) for each in typical])
    pair = (to_cepstra(statistics.normalise(each)).half() for each in (mel, converted))
    return [*pair, targets.voice(networks, sessions=False).code, median]


class AnnealerObjective(Objective[list[Tensor]]):
    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data, stage)
        spoken, rng = data.where(lambda clip: clip.manner == "spoken"), np.random.default_rng(0)
        batches = range(math.ceil(min(stage.steps / _USES, _MOST_PAIRS / stage.batch)))
        made = [conversions(networks, spoken, stage, rng) for _ in tqdm(batches, "pairs", leave=False, disable=None)]
        self.pairs = [torch.cat(column) for column in zip(*made, strict=True)]

    def parts(self) -> dict[str, nn.Module]:
        assert self.networks.annealer
        return {"annealer": self.networks.annealer}

    def draw(self, rng: Generator) -> list[Tensor]:
        """Some pairs with their voices, and a `Moment` for each."""
        rows = rng.integers(len(self.pairs[0]), size=self.stage.batch)
        moments = torch.tensor([_some_moment(rng) for _ in rows], device=self.device)
        return [*(column[rows].float() for column in self.pairs), moments.T[..., None, None]]

    def losses(self, batch: list[Tensor], rng: Generator, step: int) -> dict[str, Tensor]:
        annealer = self.networks.annealer
        assert annealer
        source, converted, code, median, (sigma, left, widened, noise, strength) = batch
        clean = source.lerp(converted, strength)
        unwanted = left * (source - clean) + noise * torch.randn_like(clean)
        x = scales(widened) * clean + unwanted
        with torch.autocast(self.device.type, enabled=False):
            width = annealer.width_of(x)
        return {
            "denoising": F.l1_loss(annealer(x, sigma, F.relu(width.detach()), code, median), unwanted / sigma),
            "width": F.mse_loss(width, widened.log1p()),
        }
