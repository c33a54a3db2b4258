"""The bundled vocoder: pulses and noise through filters that a small network predicts from the mel."""

import math
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import HOP, MEL_FLOOR, N_MELS, SAMPLE_RATE, Samples, band_edges
from ..support.devices import gaussian_like
from .layers import Stack, zero_linear
from .pitch import MEL_CENTRE, PITCH_FEATURES, describe

STEP = HOP // 2  # samples between filters
_N_FFT = 512
LEAD = 64  # samples of each transform that are left for a filter's response before its input
# Points across frequency of: the pulses' gain and extra phase, steady noise, and noise that follows the pulses.
POINTS = [128, 32, 64, 24]
_AT_ONCE = 256  # steps, whose spectra still fit in a processor's cache


def _frequencies(points: int) -> np.ndarray:
    """In Hz, denser towards the bass."""
    return 1500 * np.expm1(np.linspace(0, np.log1p(SAMPLE_RATE / 2 / 1500), points))


@cache
def _to_bins(points: int) -> Samples:
    """Interpolation, (points, bins)."""
    hz = np.fft.rfftfreq(_N_FFT, 1 / SAMPLE_RATE)
    return np.stack([np.interp(hz, _frequencies(points), row) for row in np.eye(points)]).astype(np.float32)


@cache
def _to_minimum_phase(points: int) -> Samples:
    """Log gain to the phase of the causal filter with that gain, (points, bins): a Hilbert transform."""
    cepstrum = np.fft.irfft(_to_bins(points))
    cepstrum[:, _N_FFT // 2 :] = 0
    return (2 * np.fft.rfft(cepstrum).imag).astype(np.float32)


@cache
def _to_envelope(points: int) -> Samples:
    """Averages of mel bands that are wide enough to hide the harmonics, (N_MELS, points)."""
    centres, hz = band_edges()[1:-1, None], _frequencies(points)
    weights = np.exp(-0.5 * np.minimum(((centres - hz) / np.maximum(80, 0.025 * hz)) ** 2, 60))
    return (weights / weights.sum(0)).astype(np.float32)


def _times(x: Tensor, matrix: Samples) -> Tensor:
    return x @ torch.as_tensor(matrix, device=x.device)


def stretch(x: Tensor, factor: int) -> Tensor:
    """Linear interpolation along axis 1, which holds the last value."""
    following = torch.cat([x[:, 1:], x[:, -1:]], dim=1)
    share = (torch.arange(factor, device=x.device) / factor).view(-1, *[1] * (x.ndim - 2))
    return torch.lerp(x.unsqueeze(2), following.unsqueeze(2), share).flatten(1, 2)


def running_phase(f0: Tensor) -> Tensor:
    """(batch, frames) in Hz to the phase of every sample, in cycles."""
    within = (stretch(f0, HOP) / SAMPLE_RATE).unflatten(1, (-1, HOP)).cumsum(-1)
    # Whole cycles are dropped before summing over frames, or single precision would run out within seconds.
    turns = within[..., -1] % 1
    return (within + ((turns.cumsum(-1) - turns) % 1)[..., None]).flatten(1)


def _framed(sources: Tensor) -> Tensor:
    """(..., STEP + samples), with the step before the first, to spectra, (..., steps, bins)."""
    frames = sources.unfold(-1, 2 * STEP, STEP) * torch.hann_window(2 * STEP, device=sources.device)
    return torch.fft.rfft(F.pad(frames, (LEAD, _N_FFT - 2 * STEP - LEAD)))


def vocoder_input(mel: Tensor, f0: Tensor) -> Tensor:
    return torch.cat([mel.clamp(MEL_FLOOR, 2.0) + MEL_CENTRE, describe(f0)], dim=-1)


def excitation(f0: Tensor, phase: Tensor, noise: Tensor) -> Tensor:
    """Pulses, steady noise and pulsing noise of unit power, (3, batch, samples), from each sample's F0 and phase."""
    period = SAMPLE_RATE / f0
    offset = phase - phase.round()
    bump = torch.cos(math.pi * offset).square()
    angle = (math.pi * period * offset).abs() + 1e-6
    pulses = (angle.sin() / angle * bump - 1 / period) * period.sqrt()
    return torch.stack([pulses, noise, 2 * noise * bump * bump])


def step_bands(mel: Tensor) -> Tensor:
    """A log10 mel to magnitudes at every step."""
    return stretch((mel.clamp(MEL_FLOOR, 2.0) * math.log(10)).exp(), 2)


def filtered(sources: Tensor, bands: Tensor, controls: Tensor) -> Tensor:
    """An `excitation`, from STEP before the first step, through each step's filters.

    The result begins STEP + LEAD samples before the first step, and goes on until the last filter has rung out.
    """

    def log_gain(correction: Tensor) -> Tensor:
        return _times(bands, _to_envelope(correction.shape[-1])).log() + correction.clamp_max(6)

    def gain(points: Tensor) -> Tensor:
        return _times(points, _to_bins(points.shape[-1])).exp()

    # ONNX has few operations on complex tensors, so these are pairs of real numbers wherever they can be.
    sources, (voice, twist, steady, pulsing) = torch.view_as_real(_framed(sources)), controls.split(POINTS, dim=-1)
    voice = log_gain(voice)
    angle = _times(voice, _to_minimum_phase(POINTS[0])) + _times(twist, _to_bins(POINTS[1]))
    size, steady, pulsing = gain(voice), gain(log_gain(steady - 1.5)), gain(log_gain(pulsing - 2.5))
    response = torch.complex(size * angle.cos(), size * angle.sin())
    spectrum = torch.view_as_real(response * torch.view_as_complex(sources[0]))
    spectrum = spectrum + sources[1] * steady[..., None] + sources[2] * pulsing[..., None]
    parts = torch.fft.irfft(torch.view_as_complex(spectrum)).unflatten(-1, (-1, STEP)).unbind(2)
    return torch.stack([F.pad(part, (0, 0, i, len(parts) - i)) for i, part in enumerate(parts)]).sum(0).flatten(1)


class Vocoder(nn.Module):
    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        self.inlet = nn.Linear(N_MELS + PITCH_FEATURES, width)
        self.stack = Stack(width, blocks, kernel=5)
        self.outlet = zero_linear(width, 2 * sum(POINTS))

    def forward(
        self,
        mel: Tensor,
        f0: Tensor,
        generator: torch.Generator | None = None,
        phase: Tensor | None = None,
        whispered: Tensor | None = None,
    ) -> Tensor:
        """Log10 (batch, frames, N_MELS) and Hz (batch, frames) to (batch, frames * HOP).

        Pulses fall where `phase`, in cycles, is whole; by default it runs on from `f0`. The network decides from the
        mel how voiced each frame is, and gives any vowel a pitch. Where `whispered` is 1, every source is noise.
        """
        phase = running_phase(f0) if phase is None else phase
        return self.render(self.controls(mel, f0), mel, f0, phase, generator, whispered)

    def controls(self, mel: Tensor, f0: Tensor) -> Tensor:
        """Corrections to the mel's own envelope, two sets a frame."""
        hidden = self.stack(self.inlet(vocoder_input(mel, f0)))
        return self.outlet(hidden).float().reshape(len(mel), -1, sum(POINTS))

    def render(
        self,
        controls: Tensor,
        mel: Tensor,
        f0: Tensor,
        phase: Tensor,
        generator: torch.Generator | None = None,
        whispered: Tensor | None = None,
    ) -> Tensor:
        with torch.autocast("cuda" if mel.is_cuda else "cpu", enabled=False):
            sources = excitation(stretch(f0, HOP), phase, gaussian_like(phase, generator))
            if whispered is not None and whispered.any():
                sources = sources.lerp(gaussian_like(sources, generator), stretch(whispered.to(sources), HOP))
            sources, bands, wave = F.pad(sources, (STEP, 0)), step_bands(mel), F.pad(0 * phase, (0, _N_FFT))
            for first in range(0, controls.shape[1], _AT_ONCE):
                steps, samples = slice(first, first + _AT_ONCE), slice(first * STEP, (first + _AT_ONCE + 1) * STEP)
                part = filtered(sources[..., samples], bands[:, steps], controls[:, steps])
                wave[:, samples.start : samples.start + part.shape[1]] += part
        return wave[:, STEP + LEAD :][:, : controls.shape[1] * STEP]
