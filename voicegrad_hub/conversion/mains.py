"""Mains buzz: finding it and subtracting it, so that it gets no voice and drags nobody's pitch.

Buzz is a comb of lines at multiples of 50 or 60 Hz that keep their phase for seconds, as no voice does.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch

from ..audio.mel import HOP, SAMPLE_RATE, Samples, stft
from ..audio.speech_level import speech_rms
from .curves import smooth

_STEP = 800  # samples between spectra
_BIN = SAMPLE_RATE / (2 * _STEP)  # Hz
_RATE = SAMPLE_RATE // _STEP  # spectra a second
_BLOCK = 4 * _RATE  # spectra over which the grid's frequency is taken to hold still
_MAINS, _STRAY = (50, 60), 0.4  # Hz
_TELLING_LINES = 12  # the lowest, by which buzz is recognised
_TOP = 7600  # Hz
_HARMLESS = 3e-4  # of the recording's power
_LONGEST_NOTE = 20 * _RATE


class _Comb(NamedTuple):
    """The buzz in one block. The curves have a value for each of its spectra."""

    first: int
    hz: np.ndarray
    amplitudes: np.ndarray  # complex, at the block's first sample
    evidence: np.ndarray  # above 0 where subtracting the comb leaves less than there was
    covered: np.ndarray  # whether something else sounds at the same time

    @property
    def power(self) -> float:
        return float(np.square(np.abs(self.amplitudes)).sum() / 2)

    def wave(self) -> np.ndarray:
        starts = self.amplitudes.astype(np.complex64) * _turns(np.arange(len(self.evidence)) / _RATE, self.hz)
        return (starts @ _turns(np.arange(_STEP) / SAMPLE_RATE, self.hz).T).real.ravel()


def _turns(seconds: np.ndarray, hz: np.ndarray) -> np.ndarray:
    """Unit phasors, (seconds, hz)."""
    cycles = np.outer(seconds, hz)
    angles = (2 * np.pi * (cycles - cycles.round())).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def _lines(spectra: np.ndarray, hz: np.ndarray) -> np.ndarray:
    """The complex amplitude at each frequency, (spectra, hz). That of a steady line stands still."""
    bins = np.rint(hz / _BIN).astype(int)
    off = hz / _BIN - bins
    response = _STEP / 2 * np.sinc(off) / (1 - off**2) * (-1.0) ** bins
    return spectra[:, bins] * _turns(np.arange(len(spectra)) / _RATE, -hz) / response.astype(np.float32)


def _phases(lines: np.ndarray) -> np.ndarray:
    """Without their sizes, loud speech counts for no more than the pauses, where buzz is plain."""
    return lines / (np.abs(lines) + np.float32(1e-12))


def _tune(spectra: np.ndarray, hz: float, count: int, reach: float, size: int) -> tuple[float, np.ndarray]:
    """The fundamental within `reach` of `hz` whose lines best keep their phase, and how well each does, 0 to 1."""
    orders = np.arange(1, count + 1)
    phases = torch.from_numpy(_phases(_lines(spectra, hz * orders)).T)
    coherence = np.abs(torch.fft.fft(phases, size).numpy()) / len(spectra)
    offsets = np.arange(-reach, reach, _RATE / size / count)
    each = coherence[orders - 1, np.rint(np.outer(offsets, orders) * size / _RATE).astype(int) % size]
    best = (each**4).sum(1).argmax()
    return hz + offsets[best], each[best]


def _fine_tuning(lines: np.ndarray) -> float:
    """The Hz to add to the fundamental, from how far its lines turn between a block's two halves."""
    half, orders = len(lines) // 2, np.arange(1, lines.shape[1] + 1)
    phases = _phases(lines)
    turn = phases[half : 2 * half].mean(0) * phases[:half].mean(0).conj()
    weights = np.abs(turn) ** 3 * orders
    return float(weights @ np.angle(turn) / (weights @ orders) / (2 * np.pi * half / _RATE))


def _centre(lines: np.ndarray) -> np.ndarray:
    """Each line's geometric median, which speech on top of it hardly moves."""
    centre = np.zeros_like(lines[0])
    for _ in range(6):
        weights = 1 / (np.abs(lines - centre) + 0.02 * np.abs(centre) + np.float32(1e-12))
        centre = (weights * lines).sum(0) / weights.sum(0)
    return centre


def _fit(spectra: np.ndarray, first: int, mains: int, least: float) -> _Comb | None:
    """The comb near a frequency's multiples, unless it has less power than `least`."""
    nominal = spectra[:, np.arange(1, _TELLING_LINES + 1) * round(mains / _BIN)]
    if np.square(np.sort(np.abs(nominal), axis=0)[len(spectra) // 5] / (_STEP / 2)).sum() / 2 < least:
        return None
    chance = 1 / np.sqrt(len(spectra))  # the coherence of noise
    hz, coherence = _tune(spectra, mains, _TELLING_LINES, _STRAY, 256)
    orders = np.flatnonzero(coherence > 3.6 * chance) + 1
    if np.gcd.reduce(orders) not in (1, 2):
        return None
    lines, bins = _lines(spectra, hz * orders), np.rint(hz * orders / _BIN).astype(int)
    sizes = np.abs(_centre(lines))
    beside = np.maximum(np.abs(spectra[:, bins - 2]), np.abs(spectra[:, bins + 2])) / (_STEP / 2)
    real = (sizes > 1.5 * np.quantile(beside, 0.25, axis=0)) & (sizes > 0.03 * sizes.max())
    # A higher note's harmonics may fall on some of the lines, but only on every third or fewer.
    if np.gcd.reduce(orders[real]) not in (1, 2) or np.square(sizes[real]).sum() / 2 < least:
        return None

    count = int(_TOP / hz)
    hz, coherence = _tune(spectra, hz, count, 0.03, 256)
    every = hz * np.arange(1, count + 1)
    every *= 1 + _fine_tuning(_lines(spectra, every)) / hz
    lines = _lines(spectra, every)
    amplitudes, telling = _centre(lines), orders[real] - 1
    before, after, sizes = (np.abs(x[..., telling]) for x in (lines, lines - amplitudes, amplitudes))
    # Vibrato keeps a line's average phase too, but never leaves it alone.
    if np.mean(np.abs(np.diff(lines[:, telling], axis=0)) > 0.04 * sizes + 2 * beside[1:, real]) > 0.5:
        return None
    kept = coherence > 2.2 * chance
    evidence = np.log((before + 0.1 * sizes) / (after + 0.1 * sizes)).mean(1)
    evidence[[0, -1]] = evidence[[1, -2]]  # the outermost spectra are half reflection
    whole = np.square(np.abs(spectra)).sum(1) / (3 * _STEP**2 / 4)
    covered = whole > 1.5 * np.square(np.abs(lines[:, kept])).sum(1) / 2
    return _Comb(first, every[kept], amplitudes[kept], evidence, covered & (evidence > 0))


def _combs(wave: Samples, steps: int) -> list[_Comb]:
    """The buzz in each of the half-overlapping blocks that has any."""
    if steps < _RATE or not (scale := speech_rms(wave)):
        return []

    def strongest(first: int, least: float) -> _Comb | None:
        block = torch.from_numpy(wave[first * _STEP : (first + _BLOCK) * _STEP] / np.float32(scale))
        spectra = stft(block, 2 * _STEP, _STEP).numpy()[:_BLOCK]
        found = [comb for mains in _MAINS if (comb := _fit(spectra, first, mains, least))]
        return max(found, key=lambda comb: comb.power, default=None)

    firsts = [*range(0, steps - _BLOCK, _BLOCK // 2), max(steps - _BLOCK, 0)]
    if not any(strongest(first, _HARMLESS) for first in firsts[::2]):
        return []
    # Fainter blocks go too, or the buzz would come and go, and so stand out.
    combs = [strongest(first, _HARMLESS / 30) for first in firsts]
    return [comb._replace(amplitudes=comb.amplitudes * scale) for comb in combs if comb]


def _buzzing(combs: list[_Comb], shares: list[np.ndarray], steps: int) -> np.ndarray:
    """Where the combs are buzz. A machine can play a note as steady, but that ends, and nothing is said over it."""
    evidence, covered, found = np.zeros((3, steps))
    for comb, share in zip(combs, shares, strict=True):
        span = slice(comb.first, comb.first + len(share))
        evidence[span] += share * comb.evidence
        covered[span] += share * comb.covered
        found[span] = 1
    buzzing, first = (smooth(evidence, _RATE // 4) > -0.2) & (found > 0), 0
    for _, run in groupby(buzzing.tolist()):
        span = slice(first, first := first + len(list(run)))
        if span.stop - span.start < min(steps - 2, _LONGEST_NOTE) and covered[span].sum() < _RATE / 2:
            buzzing[span] = False
    return buzzing


def without_buzz(wave: Samples) -> tuple[Samples, np.ndarray]:
    """The recording less its buzz, which is `wave` itself if it has none; and the buzz's power in each mel frame."""
    steps, frames = len(wave) // _STEP + 1, len(wave) // HOP + 1
    combs, size = _combs(wave, steps), min(steps, _BLOCK)
    window, total, power = np.hanning(size + 2)[1:-1], np.zeros(steps), np.zeros(steps)
    for comb in combs:
        total[comb.first :][:size] += window
    shares = [window / total[comb.first :][:size] for comb in combs]
    if not combs or not (buzzing := _buzzing(combs, shares, steps)).any():
        return wave, np.zeros(frames)
    wave = wave.copy()
    for comb, share in zip(combs, shares, strict=True):
        share = share * buzzing[comb.first :][:size]
        part = wave[comb.first * _STEP :][: size * _STEP]
        part -= (comb.wave() * np.interp(np.arange(size * _STEP) / _STEP, np.arange(size), share))[: len(part)]
        power[comb.first :][:size] += share * comb.power
    return wave, np.interp(np.arange(frames) * HOP / _STEP, np.arange(steps), power)
