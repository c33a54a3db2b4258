"""The separator: which share of each bin of a spectrogram is somebody's voice, and not music or noise."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import N_FFT
from .layers import Stack, zero_linear

BINS = N_FFT // 2  # the last bin, at 8 kHz, takes its neighbour's mask
_BAND = 8  # bins
_LEVEL_REACH, _STEADY_REACH = 80, 12  # frames on each side
_STRIDE = 4  # frames that the middle blocks take as one


def _running_mean(x: Tensor, reach: int) -> Tensor:
    """Along the frames of (batch, frames, features)."""
    total = F.pad(x.cumsum(1), (0, 0, 1, 0))
    frames = torch.arange(x.shape[1], device=x.device)
    first, last = (frames - reach).clamp_min(0), (frames + reach + 1).clamp_max(len(frames))
    return (total[:, last] - total[:, first]) / (last - first)[:, None]


def _features(magnitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How far each bin stands over its band, and over its own recent level; and the bands' levels.

    A voice's harmonics move, where a note's stay. All three are the same at any gain.
    """
    power = magnitude.square().mean(-1, keepdim=True)
    level = F.avg_pool1d(power.mT, 2 * _LEVEL_REACH + 1, 1, _LEVEL_REACH, count_include_pad=False).mT
    log = (magnitude * (level + 1e-16).rsqrt() + 2e-3).log()
    bands = log.unflatten(-1, (-1, _BAND))
    envelope = bands.mean(-1, keepdim=True)
    return (bands - envelope).flatten(-2), log - _running_mean(log, _STEADY_REACH), (envelope[..., 0] + 2.5) / 1.5


class Separator(nn.Module):
    """Its middle blocks run at a quarter of the frame rate, so that it hears about a second each way."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        early, late = max(blocks * 2 // 9, 1), max(blocks // 3, 1)
        self.inlet = nn.Linear(2 * BINS + BINS // _BAND, width)
        self.early, self.late = Stack(width, early, kernel=5), Stack(width, late, kernel=5)
        self.down = nn.Linear(_STRIDE * width, width)
        self.middle = Stack(width, max(blocks - early - late, 1), kernel=9)
        self.up = nn.Linear(width, width)
        self.outlet = zero_linear(width, BINS + 2 * BINS // _BAND)

    def forward(self, magnitude: Tensor) -> Tensor:
        """The magnitudes of an `stft`, (batch, frames, BINS + 1), to a mask of the same shape, from 0 to 1."""
        frames = magnitude.shape[1]
        peaks, changes, envelope = _features(magnitude[..., :BINS].float())
        hidden = self.early(self.inlet(torch.cat([peaks, changes, envelope], dim=-1)))
        grouped = F.pad(hidden, (0, 0, 0, -frames % _STRIDE)).unflatten(1, (-1, _STRIDE)).flatten(2)
        context = self.up(self.middle(self.down(grouped))).repeat_interleave(_STRIDE, dim=1)[:, :frames]
        sizes = [BINS, BINS // _BAND, BINS // _BAND]
        logit, *weights = self.outlet(self.late(hidden + context)).float().split(sizes, dim=-1)
        for weight, contrast in zip(weights, (peaks, changes), strict=True):
            logit = logit + (weight[..., None] * contrast.unflatten(-1, (-1, _BAND))).flatten(-2)
        return torch.cat([logit, logit[..., -1:]], dim=-1).sigmoid()
