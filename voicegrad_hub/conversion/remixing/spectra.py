"""The separator's frames, at any sample rate: a Hann window of 64 ms every 16 ms."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...audio.mel import HOP, N_FFT, SAMPLE_RATE, Samples, power

_CHUNK = 256  # frames at a time
_OVERLAP = 3 / 8 * N_FFT / HOP  # the sum of the squared windows
_MASKED = 7400  # Hz; resampling to 16 kHz dims what lies above
_HISS = (4000, 5700, _MASKED)  # Hz; the two bands from which the mask is extended


class Spectra:
    """A short-time Fourier transform of (samples, channels), in which frame i is centred at i * 16 ms."""

    def __init__(self, samples: Samples, rate: int) -> None:
        self._samples, self._hop = samples, rate * HOP / SAMPLE_RATE
        self._window = torch.hann_window(width := 2 * round(rate * N_FFT / SAMPLE_RATE / 2))
        self._size = min(k << (-(-width // k) - 1).bit_length() for k in (1, 3, 5, 9, 45))  # a quick length for an FFT
        self.hz = torch.fft.rfftfreq(self._size, 1 / rate)

    def chunks(self, wanted: np.ndarray) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Some of the `wanted` frames at a time, and their complex (frames, channels, bins)."""
        width = len(self._window)
        for first in range(0, len(wanted), _CHUNK):
            frames = wanted[first : first + _CHUNK]
            cut = np.zeros((len(frames), self._samples.shape[1], width), np.float32)
            for row, (inside, part) in zip(cut, self._places(frames), strict=True):
                row[:, part] = self._samples[inside].T
            yield frames, torch.fft.rfft(torch.from_numpy(cut) * self._window, self._size)

    def subtract(self, whole: Samples, frames: np.ndarray, spectra: Tensor) -> None:
        """Take the sound of these frames out of `whole`, which is shaped as the samples are."""
        waves = torch.fft.irfft(spectra, self._size)[..., : len(self._window)] * (self._window / _OVERLAP)
        for wave, (inside, part) in zip(waves.numpy(), self._places(frames), strict=True):
            whole[inside] -= wave[:, part].T

    def _places(self, frames: np.ndarray) -> Iterator[tuple[slice, slice]]:
        """Each frame's samples, and the part of its window that they fill."""
        for start in (np.round(frames * self._hop).astype(int) - len(self._window) // 2).tolist():
            first = max(start, 0)
            last = max(min(start + len(self._window), len(self._samples)), first)
            yield slice(first, last), slice(first - start, last - start)

    def voice_share(self, mask: Tensor, mono: Tensor) -> Tensor:
        """The separator's (frames, 513) for the bins of `mono`, which is (frames, bins).

        The separator hears nothing above 8 kHz. There the voice has its share of the hiss just below, so that an *s*
        goes whole, while a cymbal stays through a vowel.
        """
        position = (self.hz * N_FFT / SAMPLE_RATE).clamp_max(N_FFT // 2 - 1)
        share = torch.lerp(mask[:, position.long()].float(), mask[:, position.long() + 1].float(), position.frac())
        if self.hz[-1] > SAMPLE_RATE / 2:
            low, middle, high = torch.searchsorted(self.hz, torch.tensor(_HISS)).tolist()
            energy = power(mono[:, :high]) + 1e-30
            bands = slice(low, middle), slice(middle, high)
            hiss = [(share[:, band] * energy[:, band]).sum(1) / energy[:, band].sum(1) for band in bands]
            share[:, high:] = torch.maximum(*hiss)[:, None]
        return share
