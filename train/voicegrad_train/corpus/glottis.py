"""Where in its cycle the voice is at every sample of a real recording.

The vocoder trains on pulses placed at the recording's own glottal closures. With pulses placed anywhere else,
a spectral loss is lowered by smearing them into noise.
"""

import librosa
import numpy as np
from scipy import ndimage, signal

from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples

_STEP = 32  # samples between estimates
_SMOOTHING = 0.9  # periods, as a Gaussian's standard deviation


def _residual(wave: Samples) -> np.ndarray:
    """What linear prediction leaves: mostly a spike at each closure."""
    order, size, hop = 18, 512, 128
    padded = np.pad(wave.astype(np.float64), (size // 2, size))
    padded += np.random.default_rng(0).normal(0, 1e-5, len(padded))  # digital silence has no predictor
    frames = librosa.util.frame(padded, frame_length=size, hop_length=hop, axis=0)
    predictors = librosa.lpc(frames * np.hanning(size), order=order)
    start = size // 2 - hop // 2
    recent = librosa.util.frame(frames[:, start - order : start + hop], frame_length=order + 1, hop_length=1)
    return np.einsum("fkt,fk->ft", recent, predictors[:, ::-1]).ravel()[hop // 2 : hop // 2 + len(wave)]


def glottal_phase(wave: Samples, f0: Samples, voiced: np.ndarray) -> tuple[Samples, float]:
    """The phase in cycles, 0 at each closure, (samples,); and the sign that makes the closures point up."""
    time = np.arange(len(wave))
    frames = np.arange(len(f0)) * HOP
    phase = np.cumsum(np.interp(time, frames, f0)) / SAMPLE_RATE
    grid = time[::_STEP]
    trusted = np.interp(grid, frames, voiced.astype(float)) > 0.5
    if not trusted.any():
        return (phase % 1).astype(np.float32), 1.0
    residual = signal.sosfiltfilt(signal.butter(4, 4000, fs=SAMPLE_RATE, output="sos"), _residual(wave))
    energy = residual**2
    local = ndimage.gaussian_filter1d(energy, 160, truncate=2.5) + 1e-12
    beat = np.add.reduceat((energy / local - 1) * np.exp(-2j * np.pi * phase), grid) * trusted
    beat = ndimage.gaussian_filter1d(beat, _SMOOTHING * SAMPLE_RATE / np.median(f0[voiced]) / _STEP * 1.5)
    offset = np.interp(time, grid[trusted], np.unwrap(np.angle(beat[trusted]))) / (2 * np.pi)
    skew = ((residual / np.sqrt(local)) ** 3 * np.repeat(trusted, _STEP)[: len(wave)]).sum()
    return ((phase + offset) % 1).astype(np.float32), 1.0 if skew >= 0 else -1.0
