"""The paper's acoustic feature: an 80-band log mel-spectrogram of 16 kHz speech."""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

SAMPLE_RATE = 16_000  # Hz
N_FFT = 1024  # samples
HOP = 256  # samples; frame i is centred on sample i * HOP
N_MELS = 80
F_MIN, F_MAX = 80.0, 7600.0  # Hz
MEL_FLOOR = -5.0  # log10 magnitude, about that of 16-bit rounding noise

Samples = NDArray[np.float32]

_HZ_PER_MEL = 200 / 3  # Slaney's scale is linear up to 1 kHz, which is 15 mel,
_LOG_STEP = np.log(6.4) / 27  # and logarithmic from there.


def band_edges(f_min: float = F_MIN, f_max: float = F_MAX) -> NDArray[np.float64]:
    """The N_MELS + 2 corners of the triangular bands, in Hz."""
    low, high = (f / _HZ_PER_MEL if f < 1000 else 15 + np.log(f / 1000) / _LOG_STEP for f in (f_min, f_max))
    mels = np.linspace(low, high, N_MELS + 2)
    return np.where(mels < 15, mels * _HZ_PER_MEL, 1000 * np.exp((mels - 15) * _LOG_STEP))


@cache
def filterbank(n_fft: int = N_FFT, f_min: float = F_MIN, f_max: float = F_MAX) -> Samples:
    """Slaney's unit-area triangles, (n_fft // 2 + 1, N_MELS)."""
    edges = band_edges(f_min, f_max)
    hz = np.fft.rfftfreq(n_fft, 1 / SAMPLE_RATE)
    bands = [np.interp(hz, edges[i : i + 3], [0, 2 / (edges[i + 2] - edges[i]), 0]) for i in range(N_MELS)]
    return np.stack(bands, axis=1).astype(np.float32)


@cache
def cosines(orders: range) -> Samples:
    """Across the bands, (orders, N_MELS): the shapes whose sizes in a log mel are its cepstrum."""
    return np.cos(np.pi * np.array(orders)[:, None] * (np.arange(N_MELS) + 0.5) / N_MELS).astype(np.float32)


@cache
def _keeping(orders: range) -> Samples:
    return cosines(orders).T @ cosines(orders) * np.float32(2 / N_MELS)


def liftered(mel: Tensor, orders: range) -> Tensor:
    """What these cepstral orders, which are above 0, make up of a log (..., N_MELS)."""
    return mel @ torch.as_tensor(_keeping(orders), device=mel.device)


def smoothed(x: Tensor, frames: int) -> Tensor:
    """The running mean of (frames, ...) over an odd number of frames."""
    columns = x.reshape(len(x), -1).T
    return nn.functional.avg_pool1d(columns, frames, 1, frames // 2, count_include_pad=False).T.reshape(x.shape)


def stft(wave: Tensor, n_fft: int = N_FFT, hop: int = HOP) -> Tensor:
    """(..., samples) to complex (..., samples // hop + 1, n_fft // 2 + 1)."""
    half = n_fft // 2
    mode = "reflect" if wave.shape[-1] > half else "constant"
    padded = nn.functional.pad(wave.unsqueeze(-2), (half, half), mode=mode).squeeze(-2)
    return torch.fft.rfft(padded.unfold(-1, n_fft, hop) * torch.hann_window(n_fft, device=wave.device))


def istft(spectrum: Tensor) -> Tensor:
    """The inverse of `stft`, from (frames, bins) to frames * HOP samples."""
    window = torch.hann_window(N_FFT, device=spectrum.device)
    return torch.istft(spectrum.T, N_FFT, HOP, window=window, length=len(spectrum) * HOP)


def power(spectrum: Tensor) -> Tensor:
    """Squared magnitude; several times faster than a complex `abs` on a CPU."""
    parts = torch.view_as_real(spectrum)
    real, imaginary = (parts * parts).unbind(-1)
    return real + imaginary


def mel_from_magnitude(magnitude: Tensor) -> Tensor:
    """(..., frames, N_FFT // 2 + 1) to log10 (..., frames, N_MELS)."""
    bands = torch.as_tensor(filterbank(), device=magnitude.device)
    return (magnitude @ bands).clamp_min(1e-10).log10()


def log_mel(wave: Tensor) -> Tensor:
    """(..., samples) to (..., frames, N_MELS), as `microsoft/speecht5_hifigan` expects it."""
    return mel_from_magnitude(power(stft(wave)).sqrt())


class MelStatistics(nn.Module):
    """Each band's mean ψ and standard deviation ζ over the training set."""

    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(N_MELS))
        self.register_buffer("std", torch.ones(N_MELS))

    def normalise(self, mel: Tensor) -> Tensor:
        return (mel.clamp_min(MEL_FLOOR) - self.mean) / self.std

    def restore(self, x: Tensor) -> Tensor:
        return x * self.std + self.mean
