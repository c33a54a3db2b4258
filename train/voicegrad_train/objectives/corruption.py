"""What a pitch track suffers in training, to be like those that a conversion is given."""

import torch
import torch.nn.functional as F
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
