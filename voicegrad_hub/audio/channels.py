"""Which channels hold speech, and how much of each goes into the one that is converted."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .decoding import Block
from .mel import Samples

_QUIET = 1e-3  # of the loudest channel's energy
_SAME, _COPY, _UNRELATED = 0.9, 0.9999, 0.3  # correlations
_ECHO, _WINDOWS = 1 << 15, 5  # samples in a window, far more than an echo is late; and windows that are averaged
_INAUDIBLE, _HEARD = 3e-3, 0.09  # a leak's gain that hardly counts; and the peak that chance seldom reaches
_PAUSE = 15  # frames either side of a syllable that an echo of it may reach
_IN_STEP = 0.7  # the correlation between the loudness curves of two microphones that hear one voice
_TALKING = 8  # sure frames in a second, which most sentences have and few melodies do
_BLEED = 0.1  # of the loudest channel's amplitude at that moment, under which speech may be that channel's own
_SURROUND = 6  # channels
_JUDGED = 4  # blocks, by which a batch is told


class Mix(NamedTuple):
    weights: Samples  # of each channel
    drowning: tuple[int, ...] = ()  # the channels, counted from 1, that were left out because they drown the speech
    is_call: bool = False  # whether each channel with a weight has speech of its own


def mix(blocks: Callable[[], Iterable[Block]], channels: int) -> Mix:
    """How the channels become one.

    Inverted channels are turned over, quiet ones count only for speech of their own, and the level is kept.
    """

    def these() -> Iterator[Block]:
        return ((rate, block) for rate, block in blocks() if block.shape[1] == channels)

    products = np.zeros((channels, channels))
    for _, block in these():
        change = np.diff(block, axis=0).astype(np.float64)  # deaf to DC and to a subwoofer's rumble
        products += change.T @ change
    energy = products.diagonal()
    loudest = int(energy.argmax())
    if not energy[loudest]:
        return Mix(np.full(channels, 1 / channels, np.float32))
    likeness = np.abs(products) / np.sqrt(np.outer(energy, energy) + 1e-300)
    kept, drowning, is_call = energy >= _QUIET * energy[loudest], np.zeros(channels, bool), False
    if ((likeness[loudest] < np.where(kept, _SAME, _COPY)) & (energy > 0)).any():
        evidence = speech_evidence(these(), channels)
        if (speaking := speaks(evidence)).any():
            loudest = int((energy * speaking).argmax())
            drowning = (energy > energy[loudest]) & (likeness[loudest] < _UNRELATED)
            kept = (energy >= _QUIET * energy[loudest]) & ~drowning
            loudest = int((energy * kept).argmax())
            heard = np.convolve(evidence[:, kept & speaking].any(axis=1), np.ones(2 * _PAUSE + 1))[_PAUSE:-_PAUSE] > 0
            kept |= speaking & (speaks(evidence * ~heard[:, None]) | _unlike(evidence, kept, likeness))
            if channels >= _SURROUND:  # its music and effects have channels of their own
                kept &= speaking
            apart = (likeness[kept][:, kept] < _UNRELATED).sum() == kept.sum() * (kept.sum() - 1)
            is_call = kept.sum() > 1 and speaking[kept].all() and apart
    weights = np.where(products[loudest] < 0, -1.0, 1.0) * kept
    weights *= np.sqrt(energy[loudest] / (weights @ products @ weights))
    return Mix(weights.astype(np.float32), tuple((np.flatnonzero(drowning) + 1).tolist()), bool(is_call))


def hear_each_other(one: Samples, other: Samples) -> bool:
    """Whether one channel's sound reaches the other, as bleed or an echo: their GCC-PHAT then has a peak."""
    starts = np.arange(0, len(one), _ECHO)
    for group in np.array_split(starts, max(len(starts) // _WINDOWS, 1)):
        a, b = (np.array([np.fft.rfft(wave[at : at + _ECHO], 2 * _ECHO) for at in group]) for wave in (one, other))
        cross = a * b.conj() / (np.abs(a * b) + _INAUDIBLE * (np.abs(a) ** 2 + np.abs(b) ** 2) + 1e-30)
        if np.abs(np.fft.irfft(cross.mean(0))).max() > _HEARD:
            return True
    return False


def _unlike(evidence: np.ndarray, kept: np.ndarray, likeness: np.ndarray) -> np.ndarray:
    """Whether each channel is another person talking at the same time, and not a late copy of a kept one."""
    sure = evidence == 1
    theirs = np.convolve(sure[:, kept].any(axis=1), np.ones(3))[1:-1] > 0
    shared = (sure & theirs[:, None]).sum(axis=0) / np.maximum(sure.sum(axis=0), 1)
    return (likeness[kept].max(axis=0) < _UNRELATED) & (shared < _SAME)


def looks_batched(blocks: Iterable[Block]) -> bool:
    """Whether two channels hold different speech at the same time. The two sides of a call take turns instead."""
    first = list(islice(blocks, _JUDGED))
    rate, channels = first[0][0], first[0][1].shape[1]
    if channels == 1 or len(samples := np.concatenate([block for _, block in first])) < rate:
        return False
    hop = round(FRAME_SECONDS * rate)
    loudness = samples[: len(samples) // hop * hop].reshape(-1, hop, channels).std(axis=1, dtype=np.float64)
    audible = loudness > _BLEED * loudness.max(axis=1, keepdims=True)
    loudness -= loudness.mean(axis=0)
    loudness /= np.linalg.norm(loudness, axis=0) + 1e-300
    if not (apart := (loudness.T @ loudness < _IN_STEP) & ~np.eye(channels, dtype=bool)).any():
        return False
    evidence = speech_evidence(first, channels)[: len(audible)]
    evidence *= audible[: len(evidence)]
    near = [np.convolve(sure, np.ones(2 * _PAUSE + 1)) > 0 for sure in (evidence == 1).T]
    talking = np.array(near, float) * speaks(evidence, _TALKING)[:, None]
    together = talking @ talking.T
    return bool((apart & (together > 0.5 * np.minimum.outer(together.diagonal(), together.diagonal()))).any())


FRAME_SECONDS = 0.02
_RATE, _HOP, _WINDOW, _FFT = 8000, 160, 320, 512
_LAGS = slice(16, 134)  # 500 to 60 Hz
_STRETCH = 10 * _RATE  # samples analysed at a time
_SYLLABLE = 15  # frames either side, within which the level must fall
_CONTRAST = 10.0  # of the power, by which it must
_GLIDE = (0.004, 0.12)  # the change in pitch from frame to frame: a note's is less, and a jump's is more
_UNPITCHED = 0.005  # what a syllable without a pitch counts for, as in a whisper, a knock or a drum


def parabolic_peak(correlation: np.ndarray, lag: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's correlation at its `lag`, and that lag refined by a parabola through its neighbours."""
    before, peak, after = (correlation[np.arange(len(lag)), lag + step] for step in (-1, 0, 1))
    return peak, lag + (0.5 * (after - before) / np.maximum(2 * peak - before - after, 1e-9)).clip(-1, 1)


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
    lags = np.arange(_LAGS.start, _LAGS.stop)
    lag = lags[(likeness[:, _LAGS] - 0.001 * lags).argmax(axis=1)]  # of a period's multiples, the first
    peak, period = parabolic_peak(likeness, lag)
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
