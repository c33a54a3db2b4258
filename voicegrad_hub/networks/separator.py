"""The separator: which share of each bin of a spectrogram is somebody's voice, and not music or noise."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import HOP, N_FFT, power
from .layers import Stack, zero_linear

BINS = N_FFT // 2  # the last bin, at 8 kHz, takes its neighbour's mask
_BAND = 8  # bins
_LEVEL_REACH, _STEADY_REACH = 80, 12  # frames on each side
_STRIDE = 4  # frames that the middle blocks take as one
_LOW_BANDS = 16  # up to 2 kHz, where a voice's harmonics and the notes lie closest, and most of the power is
_CUES, _TOLD = 6, 16  # values that the band network reads of each bin, and of the full-band network for each band


def _running_mean(x: Tensor, reach: int) -> Tensor:
    """Along the frames of (batch, frames, features)."""
    image = x[:, None].permute(0, 3, 1, 2)  # channels-last, which is pooled several times faster
    return F.avg_pool2d(image, (1, 2 * reach + 1), 1, (0, reach), count_include_pad=False)[:, :, 0].mT


def _features(magnitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How far each bin stands over its band, and over its own recent level; and the bands' levels.

    A voice's harmonics move, where a note's stay. All three are the same at any gain.
    """
    level = _running_mean(magnitude.square().mean(-1, keepdim=True), _LEVEL_REACH)
    log = (magnitude * (level + 1e-16).rsqrt() + 2e-3).log()
    bands = log.unflatten(-1, (-1, _BAND))
    envelope = bands.mean(-1, keepdim=True)
    return (bands - envelope).flatten(-2), log - _running_mean(log, _STEADY_REACH), (envelope[..., 0] + 2.5) / 1.5


def _phase_cues(spectrum: Tensor) -> list[Tensor]:
    """Where in its bin a partial lies, and how evenly its phase turns over one frame and four, as a note's does."""
    unit = F.pad(spectrum * (power(spectrum) + 1e-24).rsqrt(), (0, 0, 4, 4))
    centre = torch.arange(spectrum.shape[-1], device=spectrum.device) * (-2 * torch.pi * HOP / N_FFT)
    now = unit[:, 4:-4].conj()
    offset = (unit[:, 5:-3] * now * torch.polar(torch.ones_like(centre), centre)).imag
    return [offset, (unit[:, 5:-3] * unit[:, 3:-5] * now * now).real, (unit[:, 8:] * unit[:, :-8] * now * now).real]


def _mask(logit: Tensor) -> Tensor:
    return torch.cat([logit, logit[..., -1:]], dim=-1).sigmoid()


class BandNetwork(nn.Module):
    """Corrects the low bands' logits. All bands share its weights, so what it learns of one note holds for any."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.link = nn.Linear(width, _LOW_BANDS * _TOLD)
        self.inlet = nn.Linear(_CUES * 2 * _BAND + _TOLD, width // 4)
        self.stack = Stack(width // 4, blocks, kernel=9)
        self.outlet = zero_linear(width // 4, _BAND)

    def forward(self, spectrum: Tensor, cues: list[Tensor], hidden: Tensor) -> Tensor:
        """`cues` are shaped as `spectrum` is. Each band also sees half a band on either side."""
        seen, told = _LOW_BANDS * _BAND + _BAND // 2, self.link(hidden).unflatten(-1, (_LOW_BANDS, _TOLD))
        bins = torch.stack([*(cue[..., :seen] for cue in cues), *_phase_cues(spectrum[..., :seen])], dim=-1)
        bands = F.pad(bins.to(told).flatten(2), (_CUES * _BAND // 2, 0)).unfold(2, _CUES * 2 * _BAND, _CUES * _BAND)
        x = self.stack(self.inlet(torch.cat([bands, told], dim=-1).transpose(1, 2).flatten(0, 1)))
        return self.outlet(x).float().unflatten(0, (-1, _LOW_BANDS)).transpose(1, 2).flatten(2)


class Separator(nn.Module):
    """Its middle blocks run at a quarter of the frame rate, so that it hears about a second each way."""

    def __init__(self, width: int, blocks: int, band_blocks: int) -> None:
        super().__init__()
        early, late = max(blocks * 2 // 9, 1), max(blocks // 3, 1)
        self.inlet = nn.Linear(2 * BINS + BINS // _BAND, width)
        self.early, self.late = Stack(width, early, kernel=5), Stack(width, late, kernel=5)
        self.down = nn.Linear(_STRIDE * width, width)
        self.middle = Stack(width, max(blocks - early - late, 1), kernel=9)
        self.up = nn.Linear(width, width)
        self.outlet = zero_linear(width, BINS + 2 * BINS // _BAND)
        self.bands = BandNetwork(width, band_blocks) if band_blocks else None

    def forward(self, spectrum: Tensor, worth_refining: Callable[[Tensor], bool] | None = None) -> Tensor:
        """An `stft`, (batch, frames, BINS + 1), to a real mask of the same shape, from 0 to 1.

        The band network takes half of the time, so `worth_refining` may spare it, given the mask so far.
        """
        frames = spectrum.shape[1]
        peaks, changes, envelope = _features(power(spectrum[..., :BINS]).sqrt())
        hidden = self.early(self.inlet(torch.cat([peaks, changes, envelope], dim=-1)))
        grouped = F.pad(hidden, (0, 0, 0, -frames % _STRIDE)).unflatten(1, (-1, _STRIDE)).flatten(2)
        context = self.up(self.middle(self.down(grouped))).repeat_interleave(_STRIDE, dim=1)[:, :frames]
        hidden = self.late(hidden + context)
        logit, *weights = self.outlet(hidden).float().split([BINS, BINS // _BAND, BINS // _BAND], dim=-1)
        for weight, contrast in zip(weights, (peaks, changes), strict=True):
            logit = logit + (weight[..., None] * contrast.unflatten(-1, (-1, _BAND))).flatten(-2)
        if self.bands and (worth_refining is None or worth_refining(_mask(logit))):
            low = slice((_LOW_BANDS + 1) * _BAND)
            level = peaks[..., low] / 1.5 + envelope[..., : _LOW_BANDS + 1].repeat_interleave(_BAND, dim=-1) - 1
            change = self.bands(spectrum, [level, changes, 2 * (logit[..., low].detach() / 4).tanh()], hidden)
            logit = logit + F.pad(change, (0, BINS - change.shape[-1]))
        return _mask(logit)
