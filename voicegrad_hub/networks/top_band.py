"""The top band: noise from 7 to 24 kHz, shaped by a small network that listens to the 16 kHz result."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import SAMPLE_RATE, power
from ..support.devices import gaussian_like
from .layers import CausalStack, Memory, Stack, with_past, zero_linear

FULL_RATE = 48_000  # Hz
STEP = 128  # samples at SAMPLE_RATE between frames, which are twice as long
FULL_STEP = STEP * FULL_RATE // SAMPLE_RATE
BAND = 250  # Hz
HEARD, BANDS = 28, 96  # the bands under 7 kHz, which every recording has whole, and all of them
_BINS = 4  # in a band
NOISE = 2 * _BINS * (BANDS - HEARD)  # Gaussian numbers that a frame takes
_FADE = 6  # bins over which the result gives way to the noise
_POINTS = 18  # across the generated bands
_RANGE = 9  # how far under a frame's loudest band the network hears, in log10 power
_NEARBY = 31  # frames on each side that a frame's loudness is judged beside
_NOTHING = -30  # the level of digital silence


def _window(size: int, device: torch.device) -> Tensor:
    """Its square overlaps to 1, and it is the same curve at every rate."""
    return torch.sin(math.pi * torch.arange(size, device=device) / size)


def spectra(wave: Tensor, rate: int) -> Tensor:
    """(samples,) to complex (frames, bins), with the same frames, bins and scale at every rate."""
    step = STEP * rate // SAMPLE_RATE
    return whole_spectra(F.pad(wave, (step, step + -len(wave) % step)), step)


def whole_spectra(wave: Tensor, step: int = STEP) -> Tensor:
    """Of the frames that lie wholly within `wave`."""
    return torch.fft.rfft(wave.unfold(0, 2 * step, step) * _window(2 * step, wave.device), norm="forward")


def band_levels(spectrum: Tensor) -> Tensor:
    """Log10 power in each band, (frames, bands)."""
    return (power(spectrum)[:, :-1].unflatten(-1, (-1, _BINS)).mean(-1) + 10.0**_NOTHING).log10()


def widened(levels: Tensor, noise: Tensor, low: Tensor | None = None) -> Tensor:
    """The top bands' levels, over any spectra at SAMPLE_RATE, to frames at FULL_RATE that overlap by half."""
    # Frames of independent noise lose half their power to the overlap, which each bin's two unit parts restore.
    size = F.interpolate((levels * (math.log(10) / 2)).exp()[None], scale_factor=_BINS, mode="linear")[0]
    top, seam = size[..., None] * noise.view(len(size), -1, 2), HEARD * _BINS
    own = top.new_zeros(len(top), seam + _FADE, 2) if low is None else torch.view_as_real(low)
    angle = torch.linspace(0, math.pi / 2, _FADE, device=top.device)[:, None]
    fade = top[:, :_FADE] * angle.sin() + own[:, seam : seam + _FADE] * angle.cos()
    spectrum = F.pad(torch.cat([own[:, :seam], fade, top[:, _FADE:]], dim=1), (0, 0, 0, 1))
    frames = torch.fft.irfft(torch.view_as_complex(spectrum), 2 * FULL_STEP, norm="forward")
    return frames * _window(2 * FULL_STEP, top.device)


def _shape(heard: Tensor, loudest: Tensor, nearby: Tensor) -> Tensor:
    """Only differences between levels go in and come out, so any gain passes through, and silence stays silent."""
    return torch.cat([heard - loudest, loudest - nearby], dim=-1).clamp_min(-_RANGE) / 2 + 1


def _levels(heard: Tensor, points: Tensor) -> Tensor:
    edge = heard[..., -4:].mean(-1, keepdim=True)
    return edge + F.interpolate(points.float(), BANDS - HEARD, mode="linear", align_corners=True)


class TopBand(nn.Module):
    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(HEARD + 1, width)
        self.stack = Stack(width, blocks, kernel=7)
        self.outlet = zero_linear(width, _POINTS)

    def levels(self, heard: Tensor) -> Tensor:
        """The levels of the other bands from those of the HEARD ones, (batch, frames, bands)."""
        loudest = heard.amax(-1, keepdim=True)
        nearby = F.max_pool1d(loudest.mT, 2 * _NEARBY + 1, 1, _NEARBY).mT
        return _levels(heard, self.outlet(self.stack(self.inlet(_shape(heard, loudest, nearby)))))

    def forward(self, wave: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """(samples,) at SAMPLE_RATE to three times as many at FULL_RATE."""
        low = spectra(wave, SAMPLE_RATE)
        noise = gaussian_like(wave.new_empty(len(low), NOISE), generator)
        frames = widened(self.levels(band_levels(low)[None, :, :HEARD])[0], noise, low)
        return (frames[:-1, FULL_STEP:] + frames[1:, :FULL_STEP]).flatten()[: len(wave) * FULL_STEP // STEP]


class LiveTopBand(nn.Module):
    """The same without a look ahead."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(HEARD + 1, width)
        self.stack = CausalStack(width, blocks, kernel=7, lookahead=0)
        self.outlet = zero_linear(width, _POINTS)

    def levels(self, heard: Tensor, memory: Memory) -> Tensor:
        loudest = heard.amax(-1, keepdim=True)
        recent = with_past(memory, self, loudest - _NOTHING, 2 * _NEARBY).unfold(1, 2 * _NEARBY + 1, 1).amax(-1)
        return _levels(heard, self.outlet(self.stack(self.inlet(_shape(heard, loudest, recent + _NOTHING)), memory)))
