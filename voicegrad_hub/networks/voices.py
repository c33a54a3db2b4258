"""A voice, the table of those that a checkpoint offers, and the prior from which new ones are drawn."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

CODE_WIDTH = 96


class Voice(NamedTuple):
    """All that the networks know of a speaker. Each tensor has a row for each voice of a batch."""

    code: Tensor  # (batch, width): the reference encoder's embedding, or the U-Net's own
    weights: Tensor  # (batch, features, outputs): the ridge solve's W. The U-Net has none.
    pitch_range: Tensor  # (batch, 2): the median F0 in Hz, and the standard deviation of log F0

    def rows(self, index: slice | list[int]) -> "Voice":
        return Voice(*(part[index] for part in self))

    def to(self, device: torch.device) -> "Voice":
        return Voice(*(part.to(device, torch.float32) for part in self))

    def rounded(self) -> "Voice":
        """On the CPU, and as a file rounds it, so that saving changes nothing."""
        return Voice(*(part.detach().half().float().cpu() for part in self))

    def average(self) -> "Voice":
        """The average speaker at this voice's pitch, which guidance moves away from."""
        return Voice(0 * self.code, 0 * self.weights, self.pitch_range)

    def flat(self) -> Tensor:
        """(batch, size), with the pitch range as logarithms. Voices blend linearly in this form."""
        return torch.cat([self.code, self.weights.flatten(1), self.pitch_range.log()], dim=-1)

    def unflatten(self, flat: Tensor) -> "Voice":
        """The inverse of `flat`, for voices shaped like this one."""
        code, weights, logs = flat.split([math.prod(part.shape[1:]) for part in self], dim=-1)
        return Voice(code, weights.reshape(len(flat), *self.weights.shape[1:]), logs.exp())

    def blended(self, shares: Tensor) -> "Voice":
        """A voice for each row of `shares`, (blends, batch)."""
        return self.unflatten(shares.to(self.code) @ self.flat())


def joined(voices: Iterable[Voice]) -> Voice:
    return Voice(*map(torch.cat, zip(*voices, strict=True)))


class VoiceTable(nn.Module):
    weights: Tensor
    pitch_range: Tensor

    def __init__(self, voices: Voice) -> None:
        super().__init__()
        self.code = nn.Parameter(voices.code)  # the U-Net learns these
        self.register_buffer("weights", voices.weights)
        self.register_buffer("pitch_range", voices.pitch_range)

    @classmethod
    def blank(cls, count: int, width: int, features: int = 0, outputs: int = 0) -> "VoiceTable":
        pitch_range = torch.tensor([150.0, 0.15]).repeat(count, 1)
        return cls(Voice(0.3 * torch.randn(count, width), torch.zeros(count, features, outputs), pitch_range))

    @property
    def all(self) -> Voice:
        return Voice(self.code, self.weights, self.pitch_range)


class VoicePrior(nn.Module):
    """A Gaussian over `Voice.flat`: an average voice, and the training speakers' few main axes of variation."""

    mean: Tensor  # (size,)
    axes: Tensor  # (rank, size), each one standard deviation long

    def __init__(self, rank: int, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("axes", torch.zeros(rank, size))

    def draw(self, generator: torch.Generator, median_f0: float | None = None) -> Tensor:
        """One flat voice, (1, size), on the CPU. Given a pitch in Hz, it is drawn from the speakers of that pitch."""
        mean, axes = self.mean.float().cpu(), self.axes.float().cpu()
        z = torch.randn(len(axes), generator=generator)
        if median_f0 is None:
            return (mean + z @ axes)[None]
        along, wanted = axes[:, -2], math.log(median_f0)
        off = (wanted - mean[-2]).clamp(-2 * along.norm(), 2 * along.norm())  # beyond that, only the pitch moves
        flat = mean + (z + along * (off - z @ along) / (along @ along + 1e-12)) @ axes
        flat[-2] = wanted
        return flat[None]
