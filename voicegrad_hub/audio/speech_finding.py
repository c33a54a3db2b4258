"""Telling speech from music, hum and noise well enough to choose a track or a channel. Level plays no part."""

from collections.abc import Iterable
from itertools import groupby

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .decoding import Block
from .mel import Samples

FRAME_SECONDS = 0.02
_RATE, _HOP, _WINDOW, _FFT = 8000, 160, 320, 512
_LAGS = slice(16, 134)  # 500 to 60 Hz
_STRETCH = 10 * _RATE  # samples analysed at a time
_SYLLABLE = 15  # frames either side, within which the level must fall
_CONTRAST = 10.0  # of the power, by which it must
_GLIDE = (0.004, 0.12)  # the change in pitch from frame to frame: a note's is less, and a jump's is more
_UNPITCHED = 0.005  # what a syllable without a pitch counts for, as in a whisper, a knock or a drum


def _weights(wave: Samples) -> NDArray[np.float64]:
    """Speech comes in syllables, and its pitch is always moving."""
    if len(wave) < _WINDOW + 3 * _HOP:
        return np.zeros(0)
    frames, taper = sliding_window_view(wave, _WINDOW)[::_HOP], np.hanning(_WINDOW)
    spectra = np.abs(np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * taper, _FFT)) ** 2
    spectra[:, :5] = 0  # rumble
    power = spectra[:, 12:].sum(axis=1)
    around = sliding_window_view(np.pad(power, _SYLLABLE, "edge"), 2 * _SYLLABLE + 1)
    syllable = (power > _CONTRAST * around.min(axis=1)) & (power > 0.01 * around.max(axis=1))

    own = np.fft.irfft(np.abs(np.fft.rfft(taper, _FFT)) ** 2)[: _LAGS.stop + 1]
    likeness = np.fft.irfft(spectra)[:, : _LAGS.stop + 1] / own
    likeness /= likeness[:, :1] + 1e-300
    rows, lags = np.arange(len(frames)), np.arange(_LAGS.start, _LAGS.stop)
    lag = lags[(likeness[:, _LAGS] - 0.001 * lags).argmax(axis=1)]  # of a period's multiples, the first
    before, peak, after = (likeness[rows, lag + step] for step in (-1, 0, 1))
    period = lag + (0.5 * (after - before) / np.maximum(2 * peak - before - after, 1e-9)).clip(-1, 1)
    change = np.diff(np.log(period), prepend=0)
    moving = syllable & (peak > 0.7) & (np.abs(change) > _GLIDE[0]) & (np.abs(change) < _GLIDE[1])
    gliding = moving & np.roll(moving, 1) & (change * np.roll(change, 1) > 0)
    return np.where(gliding, 1.0, _UNPITCHED * syllable)


def speech_evidence(blocks: Iterable[Block], channels: int) -> NDArray[np.float64]:
    """(frames, channels): 1 where a frame is surely speech, which about a quarter of a talker's are."""
    found = [np.zeros((0, channels))]

    def judge(parts: list[Samples]) -> None:
        found.append(np.stack([_weights(channel) for channel in np.concatenate(parts).T], axis=1))

    for rate, run in groupby(blocks, key=lambda block: block[0]):
        resampler, parts, count = soxr.ResampleStream(rate, _RATE, channels, quality="LQ"), [], 0
        for _, block in run:
            parts.append(resampler.resample_chunk(np.ascontiguousarray(block)))
            if (count := count + len(parts[-1])) >= _STRETCH:
                judge(parts)
                parts, count = [], 0
        judge([*parts, resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True)])
    return np.concatenate(found)


def speaks(evidence: NDArray[np.float64], least: int = 3) -> NDArray[np.bool_]:
    """For each channel, whether some second of it has so many sure frames. Three are a word's worth."""
    sure = np.cumsum(np.pad(evidence == 1, ((50, 0), (0, 0))), axis=0)
    return (sure[50:] - sure[:-50]).max(axis=0, initial=0) >= least
