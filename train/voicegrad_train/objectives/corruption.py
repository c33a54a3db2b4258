"""What the score network's inputs suffer in training, beyond Gaussian noise."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from voicegrad_hub.networks.pitch import F0_MAX, F0_MIN


def wander(like: Tensor, size: float) -> Tensor:
    """A slow random curve, (batch, frames)."""
    knots = size * torch.randn(len(like), 1, like.shape[1] // 16 + 2, device=like.device)
    return F.interpolate(knots, like.shape[1], mode="linear", align_corners=True)[:, 0]


def unsure(voicing: Tensor) -> Tensor:
    """Voicing as a tracker hears it in a room: smeared in time, and sometimes lost."""
    smeared = F.avg_pool1d(voicing[:, None], 7, 1, 3)[:, 0]
    doubt = torch.rand_like(voicing[:, :1])
    return (torch.lerp(voicing, smeared, doubt) + doubt * wander(voicing, 0.25)).clamp(0, 1)


def moved_into(f0: Tensor, median: Tensor) -> Tensor:
    """Melodies, (batch, frames), moved to about these medians and narrowed by chance, as conversions move them."""
    some = f0[:, :1]
    melody = (f0 / f0.median(1, keepdim=True).values) ** (1 - 0.4 * torch.rand_like(some))
    return (median[:, None] * melody * (0.07 * torch.randn_like(some)).exp()).clamp(F0_MIN, F0_MAX)


def speaker_noise(clean: Tensor, copy: Tensor, sigma: Tensor, gaussian: Tensor) -> Tensor:
    """An ε that is partly the difference from another speaker's mel.

    The paper's algorithms start from the source's own mel, and trade that difference for Gaussian noise as they go.
    A network that has seen only Gaussian noise takes the difference for signal, and the source's voice leaks through.
    """
    angle = (torch.rand_like(sigma) * 1.2 - 0.2).clamp_min(0) * np.pi / 2
    unscaled = torch.lerp(
        torch.ones_like(sigma), (1 + sigma**2).sqrt(), torch.rand_like(sigma)
    )  # DPM starts at x, not √ᾱ x
    difference = (unscaled * copy - clean) / sigma.clamp_min(0.55)
    fresh = torch.where(torch.rand_like(sigma) < 0.4, 1, angle.sin())
    return angle.cos() * difference + fresh * gaussian


def in_a_room(mel: Tensor, rng: Generator) -> Tensor:
    """A log10 (frames, bands) with roughly a room's echo and a steady noise."""
    energy, age = 100**mel, torch.arange(len(mel))[:, None] - torch.arange(len(mel))
    echo = (age > 0) * rng.uniform(0.45, 0.8) ** age.clamp(0, 60)
    colour = torch.from_numpy(np.interp(np.arange(mel.shape[1]), [0, 25, 50, 79], rng.normal(0, 0.5, 4))).float()
    noise = energy.mean(0).sqrt() * energy.mean().sqrt() * 10 ** (colour - rng.uniform(1.5, 3.5))
    return (energy + rng.uniform(0, 0.4) * echo @ energy + noise).log10() / 2
