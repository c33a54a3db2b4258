"""Putting the new voice back into the source, in place of the old one."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..audio.mel import F_MAX, F_MIN, HOP, N_FFT, SAMPLE_RATE, Samples, power
from .curves import SECOND, smooth, widen
from .loudness import CEILING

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


# A mask that minimises the error makes the music dip under the words, so the background's is raised to a power under 1.
# Where it is faint it holds more of the old voice than of the music, and is shut.
_SOFTNESS, _FAINT = 0.75, 0.2
_CONFIDENCE = 12  # a power of the voice's mask, where it weighs the evidence of its place
_UNRELATED = 0.04  # the coherence, beyond chance, under which a channel holds none of the voice


class Placement(NamedTuple):
    gains: np.ndarray  # (frames, channels): what turns the mono voice into each channel's
    heard: np.ndarray  # (channels,): whether the voice is in it at all


def _mono(spectra: Tensor, weights: Samples) -> Tensor:
    return (spectra * torch.from_numpy(weights)[:, None]).sum(1)


def place(
    source: Spectra, weights: Samples, speech: np.ndarray, turns: Sequence[slice], mask: Tensor | None
) -> Placement:
    """Where the voice is between the channels, from moment to moment. `weights` made the mono that was converted.

    Its direction is each channel's regression on that mono, which other sounds hardly move. Its size comes from the
    channels' power, which a delay between two microphones does not lessen.
    """
    channels = len(weights)
    if channels == 1:
        return Placement(np.ones((len(speech), 1)), np.ones(1, bool))
    band = (source.hz > F_MIN) & (source.hz < F_MAX)
    along, energy, total = np.zeros((len(speech), channels)), np.zeros((len(speech), channels)), np.zeros(len(speech))
    agreement, chance, most = torch.zeros(3, channels, int(band.sum()), dtype=torch.complex128)
    for frames, spectra in source.chunks(np.flatnonzero(speech)):
        mono = _mono(spectra, weights)
        trust = 1 if mask is None else source.voice_share(mask[frames], mono)[:, band] ** (_CONFIDENCE / 2)
        mono, spectra = (mono[:, band] * trust)[:, None], (spectra[..., band].transpose(0, 1) * trust).transpose(0, 1)
        cross = (spectra * mono.conj()).to(torch.complex128)
        along[frames], energy[frames], total[frames] = (
            cross.real.sum(-1),
            power(spectra).sum(-1),
            power(mono).sum((1, 2)),
        )
        size = power(cross)
        agreement, chance, most = agreement + cross.sum(0), chance + size.sum(0), most + size.sqrt().sum(0)
    # A channel that the reader left out may hold only music, or the same voice through a noisier microphone.
    coherence = (power(agreement) - N_FFT / HOP * chance.real).sum(-1) / (power(most).sum(-1) + 1e-300)
    heard = (weights != 0) | (coherence > _UNRELATED).numpy()
    if not total.any():
        return Placement(np.tile(weights / (weights @ weights), (len(speech), 1)), heard)
    evidence = np.column_stack([along * heard, (energy * heard).sum(1), total])
    overall = evidence.mean(0)
    for turn in turns:  # a pause takes its turn's place, and a turn without speech the recording's
        usual = evidence[turn].mean(0) if total[turn].any() else overall
        evidence[turn] = np.column_stack([smooth(curve, SECOND // 3) for curve in evidence[turn].T]) + 0.01 * usual
    direction = evidence[:, :-2] / (np.linalg.norm(evidence[:, :-2], axis=1, keepdims=True) + 1e-300)
    return Placement(direction * np.sqrt(evidence[:, -2:-1] / evidence[:, -1:]), heard)


def take_out(
    background: Samples, source: Spectra, weights: Samples, heard: np.ndarray, mask: Tensor, wanted: np.ndarray
) -> None:
    """Subtract the voice in the `wanted` frames from `background`, which starts as a copy of the source."""
    reach = N_FFT // HOP // 2  # frames beyond each end whose windows still reach in
    for frames, spectra in source.chunks(np.flatnonzero(np.pad(wanted, reach, "edge")) - reach):
        share = source.voice_share(mask[frames.clip(0, len(mask) - 1)], _mono(spectra, weights))
        rest = (1 - share).clamp_min(0)
        taken = (1 - rest**_SOFTNESS * (rest / _FAINT).clamp_max(1))[:, None] * torch.from_numpy(heard)[:, None]
        source.subtract(background, frames, spectra * taken)


_BLOCK = 1 << 17  # samples
_JOIN = 0.02  # seconds in which the source and the conversion cross, inside the converted stretch
_NEAR, _RETURN = 24, 6  # frames from speech at which the source is half back, and either side of that
_DUCK = 4  # frames either side of a peak in which the limiter acts


@dataclass
class Replacement:
    """What is to be replaced. Frames and seconds count from the first of the samples that are remixed."""

    spans: Sequence[tuple[float, float]]  # seconds, in order. An end that needs no join is infinite.
    speech: np.ndarray  # for each frame
    turns: Sequence[slice]
    mask: Tensor | None  # the separator's, if the checkpoint has one


def remix(
    audio: Samples,
    background: Samples | None,
    rate: int,
    weights: Samples,
    replacement: Replacement,
    voice: Iterable[Samples],
) -> None:
    """Put the blocks of a mono `voice` into `audio`, the source as (samples, channels).

    With `background`, a copy of the source, only the old voice makes way, and `background` becomes all but the new.
    `weights` made the mono that was converted.
    """
    speech, source, hop = replacement.speech, Spectra(audio, rate), rate * HOP / SAMPLE_RATE
    placement, frames = place(source, weights, speech, replacement.turns, replacement.mask), np.arange(len(speech))
    joins, near = _joins(replacement.spans, rate, len(audio)), np.ones(len(speech))
    if background is not None:
        assert replacement.mask is not None
        near = smooth(widen(speech, _NEAR), _RETURN).round(6)
        wanted = widen(near * widen(np.interp(frames * hop, *joins), 2) > 0, N_FFT // HOP)
        take_out(background, source, weights, placement.heard, replacement.mask, wanted)
    room = np.ones(len(speech))  # the most gain that each frame can have without clipping

    def sums() -> Iterator[tuple[int, Samples]]:
        for start, block in zip(range(0, len(audio), _BLOCK), _evenly(voice, len(audio)), strict=True):
            at = np.arange(start, start + len(block)) / hop
            total = np.column_stack([block * _at(at, gains) for gains in placement.gains.T])
            total += 0 if background is None else background[start : start + len(block)]
            over = np.flatnonzero(np.abs(total) > CEILING)
            nearest = at[over // total.shape[1]].round().astype(int).clip(0, len(room) - 1)
            np.minimum.at(room, nearest, CEILING / np.abs(total.ravel()[over]))
            yield start, total

    # A block waits for the next, whose first peaks it must already duck for.
    for (start, total), _ in pairwise(chain(sums(), [(0, audio[:0])])):
        here, index = slice(start, start + len(total)), np.arange(start, start + len(total))
        first = max(int(start / hop) - SECOND, 0)
        ducking = smooth(-widen(-room[first : int(here.stop / hop) + SECOND], _DUCK), _DUCK - 1)
        share = (np.interp(index, *joins).astype(np.float32) * _at(index / hop, near))[:, None]
        if background is not None:
            share = share * placement.heard  # a channel without the voice is not even ducked
        kept, new = audio[here] * (1 - share), share * _at(index / hop - first, ducking)[:, None]
        if background is not None:
            background[here] = kept + new * background[here]
        audio[here] = kept + new * total


def _at(positions: np.ndarray, curve: np.ndarray) -> Samples:
    """A curve that has one value a frame, at rising positions between the frames."""
    first = min(int(positions[0]), len(curve) - 1)
    part = curve[first : int(positions[-1]) + 2]
    return np.interp(positions - first, np.arange(len(part)), part).astype(np.float32)


def _joins(spans: Sequence[tuple[float, float]], rate: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the conversion's share of each sample: their places, and their values."""
    corners = [(-2.0 * rate, 0.0)]
    for start, end in np.clip(np.array(spans).reshape(-1, 2) * rate, -rate, length + rate):
        start, end = np.ceil(start), np.floor(end) - 1
        if (join := min(_JOIN * rate, (end - start) / 3)) > 0:
            corners += [(start, 0), (start + join, 1), (end - join, 1), (end, 0)]
    places, values = np.array(corners).T
    return np.ascontiguousarray(places), np.ascontiguousarray(values)


def _evenly(blocks: Iterable[Samples], length: int) -> Iterator[Samples]:
    """Blocks of _BLOCK samples, cut or filled with silence to `length` in all."""
    blocks, waiting = iter(blocks), np.zeros(0, np.float32)
    for left in range(length, 0, -_BLOCK):
        while len(waiting) < (size := min(left, _BLOCK)):
            waiting = np.concatenate([waiting, next(blocks, np.zeros(size, np.float32))])
        yield waiting[:size]
        waiting = waiting[size:]
