"""The top band: noise from 7 to 24 kHz, shaped by a small network that listens to the 16 kHz result."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import SAMPLE_RATE, power
from ..support.noise import gaussian_like
from .convnext import Stack, zero_linear

FULL_RATE = 48_000  # Hz
STEP = 128  # samples at SAMPLE_RATE between frames, which are twice as long
BAND = 250  # Hz
HEARD, BANDS = 28, 96  # the bands under 7 kHz, which every recording has whole, and all of them
_BINS = 4  # in a band
_FADE = 6  # bins over which the result gives way to the noise
_POINTS = 18  # across the generated bands
_RANGE = 9  # how far under a frame's loudest band the network hears, in log10 power


def _window(size: int, device: torch.device) -> Tensor:
    """Its square overlaps to 1, and it is the same curve at every rate."""
    return torch.sin(math.pi * torch.arange(size, device=device) / size)


def spectra(wave: Tensor, rate: int) -> Tensor:
    """(samples,) to complex (frames, bins), with the same frames, bins and scale at every rate."""
    step = STEP * rate // SAMPLE_RATE
    frames = F.pad(wave, (step, step + -len(wave) % step)).unfold(0, 2 * step, step)
    return torch.fft.rfft(frames * _window(2 * step, wave.device), norm="forward")


def band_levels(spectrum: Tensor) -> Tensor:
    """Log10 power in each band, (frames, bands)."""
    return (power(spectrum[:, :-1]).unflatten(-1, (-1, _BINS)).mean(-1) + 1e-30).log10()


class TopBand(nn.Module):
    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(HEARD + 1, width)
        self.stack = Stack(width, blocks, kernel=7)
        self.outlet = zero_linear(width, _POINTS)

    def levels(self, heard: Tensor) -> Tensor:
        """The levels of the other bands from those of the HEARD ones, (batch, frames, bands).

        Only differences between levels go in and come out, so any gain passes through, and silence stays silent.
        """
        loudest = heard.amax(-1, keepdim=True)
        nearby = F.max_pool1d(loudest.mT, 63, 1, 31).mT
        shape = torch.cat([heard - loudest, loudest - nearby], dim=-1).clamp_min(-_RANGE) / 2 + 1
        points = self.outlet(self.stack(self.inlet(shape))).float()
        edge = heard[..., -4:].mean(-1, keepdim=True)
        return edge + F.interpolate(points, BANDS - HEARD, mode="linear", align_corners=True)

    def forward(self, wave: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """(samples,) at SAMPLE_RATE to three times as many at FULL_RATE."""
        low, seam = spectra(wave, SAMPLE_RATE), HEARD * _BINS
        levels = self.levels(band_levels(low)[None, :, :HEARD])
        # Frames of independent noise lose half their power to the overlap, which each bin's two unit parts restore.
        size = F.interpolate((levels * (math.log(10) / 2)).exp(), scale_factor=_BINS, mode="linear")[0]
        top = torch.view_as_complex(size[..., None] * gaussian_like(size[..., None].expand(-1, -1, 2), generator))
        angle = torch.linspace(0, math.pi / 2, _FADE, device=wave.device)
        top[:, :_FADE] = top[:, :_FADE] * angle.sin() + low[:, seam : seam + _FADE] * angle.cos()
        step = STEP * FULL_RATE // SAMPLE_RATE
        frames = torch.fft.irfft(torch.cat([low[:, :seam], top], dim=-1), 2 * step, norm="forward")
        frames = frames * _window(2 * step, wave.device)
        return (frames[:-1, step:] + frames[1:, :step]).flatten()[: len(wave) * step // STEP]
