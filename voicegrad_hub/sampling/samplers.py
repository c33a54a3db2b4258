"""The samplers: plain functions of a score function and a schedule.

Each starts from a normalised mel `x` and yields it after every update; the last one is the result.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

from ..support.devices import gaussian_like
from .schedules import CosineSchedule, GeometricSchedule

Score = Callable[[Tensor, int], Tensor]
"""ε_θ(x, l) for one target speaker k: the noise that `x` is taken to hold at level l."""


def annealed_langevin(
    score: Score,
    x: Tensor,
    schedule: GeometricSchedule,
    start_level: int = 4,
    step_size: float = 1e-5,
    steps: int = 32,
    temperature: float = 1.0,
    generator: torch.Generator | None = None,
) -> Iterator[Tensor]:
    """Algorithm 3, "DSM-based VoiceGrad". `start_level` is L′, `step_size` is ε and `steps` is T."""
    for level in range(start_level, schedule.levels + 1):
        sigma = schedule.noise(level)
        gamma = step_size * sigma**2 / schedule.sigma_min**2
        for _ in range(steps):
            z = gaussian_like(x, generator)
            x = x - gamma / sigma * score(x, level) + temperature * math.sqrt(2 * gamma) * z
            yield x


def reverse_diffusion(
    score: Score,
    x: Tensor,
    schedule: CosineSchedule,
    start_level: int = 11,
    variance: str = "beta",
    temperature: float = 1.0,
    generator: torch.Generator | None = None,
) -> Iterator[Tensor]:
    """Algorithm 4, "DPM-based VoiceGrad". `start_level` is L′.

    ν_l² is β_l, as in the paper, or for `variance="posterior"` β_l (1 − ᾱ_{l−1}) / (1 − ᾱ_l).
    """
    for level in range(start_level, 0, -1):
        beta = schedule.beta(level)
        nu = math.sqrt(beta) * (1 if variance == "beta" else schedule.noise(level - 1) / schedule.noise(level))
        z = gaussian_like(x, generator)
        x = (x - beta / schedule.noise(level) * score(x, level)) / math.sqrt(1 - beta) + temperature * nu * z
        yield x


def few_step(
    score: Score,
    x: Tensor,
    schedule: CosineSchedule,
    start_level: int = 20,
    steps: int = 1,
    temperature: float = 0.0,
    generator: torch.Generator | None = None,
) -> Iterator[Tensor]:
    """The `fast` sampler: diffuse `x` to `start_level`, then come back in `steps` deterministic (DDIM) jumps.

    `temperature` scales the noise of that first diffusion. One step gives the most typical mel; more steps at
    temperature 1 give the distribution's variety too.
    """
    x = schedule.signal(start_level) * x + temperature * schedule.noise(start_level) * gaussian_like(x, generator)
    levels = [round(start_level * (1 - step / steps)) for step in range(steps + 1)]
    for level, lower in pairwise(levels):
        noise = score(x, level)
        clean = (x - schedule.noise(level) * noise) / schedule.signal(level)
        x = schedule.signal(lower) * clean + schedule.noise(lower) * noise
        yield x
