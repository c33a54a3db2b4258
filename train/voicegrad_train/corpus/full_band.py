"""Recordings with their top band, which `read` would cut off."""

from pathlib import Path

import soundfile
import soxr
import torch
from torch import Tensor

from voicegrad_hub.audio.mel import Samples
from voicegrad_hub.networks.top_band import BAND, FULL_RATE, band_levels, spectra
from voicegrad_hub.support.errors import AudioError

_LOWEST_RATE = 22_050  # Hz


def read_full_band(file: Path) -> tuple[Samples, float]:
    """The first channel at FULL_RATE, and the frequency up to which its own rate leaves it whole."""
    try:
        samples, rate = soundfile.read(file, dtype="float32", always_2d=True)
    except soundfile.SoundFileError as error:
        raise AudioError(f"Cannot read {file}: {error}") from error
    if rate < _LOWEST_RATE or not samples.any():
        raise AudioError(f"Cannot use {file}: it has no top band.")
    return soxr.resample(samples[:, 0], rate, FULL_RATE), 0.45 * min(rate, FULL_RATE)


def full_levels(file: Path) -> Tensor:
    """Log10 power, (frames, bands). It is NaN in the bands that the recording lacks."""
    wave, highest = read_full_band(file)
    levels = band_levels(spectra(torch.from_numpy(wave), FULL_RATE))
    levels[:, int(highest / BAND) :] = torch.nan
    return levels.half()
