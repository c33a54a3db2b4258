"""Everything that training needs from one recording."""

from pathlib import Path
from typing import Literal, NamedTuple

import librosa
import numpy as np
import soundfile
import soxr
import torch
from numpy.random import Generator
from scipy import ndimage, signal
from swift_f0 import SwiftF0
from torch import Tensor

from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples, log_mel
from voicegrad_hub.audio.speech_level import frame_power, standardise
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.top_band import BAND, FULL_RATE, band_levels, spectra
from voicegrad_hub.support.errors import AudioError

from . import augment
from .places import Places
from .singing import HIGHEST, LOWEST, sing

_SECTION = 3750  # frames; a long recording is analysed a minute at a time
_PIECE = 1100  # frames that the content encoder hears at once; under 30 s when slowed and padded
_MARGIN = 20  # frames of silence that trimming leaves
_SUNG = 250  # frames of speech that are made into a song


class Treatment(NamedTuple):
    """What is computed from a recording."""

    views: int  # of its content: the first is of the clip itself, and the others of altered copies
    own_view: bool = True  # false: the first has shifted pitch and formants too
    manner: Literal["spoken", "sung", "whispered"] = "spoken"


def _trimmed(wave: Samples) -> Samples:
    power = np.convolve(frame_power(wave), np.ones(5) / 5, "same")
    loud = np.flatnonzero(power >= 0.01 * np.quantile(power, 0.95))
    return wave[max(loud[0] - _MARGIN, 0) * HOP : (loud[-1] + _MARGIN) * HOP]


def _pieces(wave: Samples) -> list[Samples]:
    rows = wave.reshape(-1, HOP)
    return [piece.ravel() for piece in np.array_split(rows, -(-len(rows) // _PIECE))]


class Extractor:
    def __init__(self, encoder: ContentEncoder, places: Places | None = None) -> None:
        self.encoder, self.places = encoder, places
        self.teacher = SwiftF0(threads=torch.get_num_threads(), spin=False)

    @torch.no_grad()
    def __call__(self, wave: Samples, treatment: Treatment, rng: Generator) -> dict[str, Tensor]:
        """Tensors whose first axis is the mel's frames. `content0`, `content1` and so on are the views."""
        wave = _trimmed(wave)
        rows = np.pad(wave, (0, -len(wave) % HOP)).reshape(-1, HOP)[: _SUNG if treatment.manner == "sung" else None]
        parts = np.array_split(rows, -(-len(rows) // _SECTION))
        if not (sections := [found for part in parts if (found := self._section(part.ravel(), treatment, rng))]):
            raise AudioError("it holds no voiced speech")
        return {name: torch.cat([section[name] for section in sections]) for name in sections[0]}

    def _section(self, wave: Samples, treatment: Treatment, rng: Generator) -> dict[str, Tensor] | None:
        wave = standardise(wave)
        track = self.teacher.detect(wave, SAMPLE_RATE, fmin=50, fmax=700)
        voicing, voiced = track.confidence, track.confidence > 0.5
        if voiced.sum() < 5:
            return None
        f0 = np.exp(np.interp(np.arange(len(wave) // HOP), np.flatnonzero(voiced), np.log(track.pitch_hz[voiced])))
        median = float(np.median(f0[voiced]))
        if treatment.manner == "sung":
            wave, f0, voiced = sing(wave, f0, voiced, np.exp(rng.uniform(np.log(LOWEST), np.log(HIGHEST))), rng)
            voicing = voiced.astype(np.float32)
        elif treatment.manner == "whispered":
            wave, voicing = standardise(augment.whisper(wave, rng)), 0 * voicing
        frames = len(f0)
        tensors = {
            "wave": torch.from_numpy(wave).view(frames, HOP).half(),
            "mel": log_mel(torch.from_numpy(wave))[:frames].half(),
            "f0": torch.from_numpy(f0).float(),
            "voicing": torch.from_numpy(voicing).float(),
        }
        for view in range(treatment.views):
            content = [self._view(piece, view, treatment.own_view, median, rng) for piece in _pieces(wave)]
            tensors[f"content{view}"] = torch.cat(content).half()
        return tensors

    def _content(self, piece: Samples, heard: Samples, lead: int = 0, speed: float = 1.0) -> Tensor:
        device = self.encoder.conv1.weight.device
        centres = lead + torch.arange(0, len(piece), HOP, device=device) / speed
        return self.encoder(torch.from_numpy(heard).to(device), centres).cpu()

    def _view(self, piece: Samples, view: int, own_view: bool, median_f0: float, rng: Generator) -> Tensor:
        """Mostly of a copy with shifted pitch and formants, so that the content hides the speaker."""
        if own_view and not view:
            return self._content(piece, piece)
        towards_other_sex = 1 if median_f0 < 155 else -1
        speed = float(np.exp(towards_other_sex * rng.uniform(-0.1, 0.25)))
        if own_view:
            return self.overheard(piece, speed, 0.8, rng)
        disguised = augment.equalise(augment.move_formants(piece, rng) if rng.random() < 0.7 else piece, rng)
        return self.overheard(disguised, speed, float(view > 0), rng)

    def overheard(self, piece: Samples, speed: float, degraded: float, rng: Generator) -> Tensor:
        """The content on the frames of `piece`, heard at `speed` and, with the chance `degraded`, in a poor place."""
        heard = augment.change_speed(piece, speed)
        if rng.random() < 0.04:
            heard = augment.whisper(heard, rng)
        lead, trail = (rng.uniform(0, 1.5, 2) * SAMPLE_RATE * (rng.random() < 0.3)).astype(int)
        heard = np.pad(heard, (lead, trail))
        heard = augment.degrade(heard, rng, places=self.places) if rng.random() < degraded else standardise(heard)
        return self._content(piece, heard, int(lead), speed)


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
    """The phase in cycles, 0 at each closure, (samples,); and the sign that makes the closures point up.

    The vocoder trains on pulses at the recording's own glottal closures. With pulses anywhere else, a spectral loss
    is lowered by smearing them into noise.
    """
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
