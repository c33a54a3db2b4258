"""The one way in for audio: a file or an array becomes mono float32 at 16 kHz, of the same duration."""

import numbers
import os
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import soxr
import torch

from ..support.errors import AudioError
from .decoding import Block, check_length, decode
from .mel import SAMPLE_RATE, Samples

Source = str | os.PathLike[str] | tuple[int, Any]

MAX_SECONDS = 4 * 3600
MIN_RATE, MAX_RATE = 4_000, 384_000  # Hz
MAX_CHANNELS = 32
SUFFIXES = frozenset(
    ".3gp .aac .ac3 .aif .aiff .amr .au .avi .caf .flac .flv .m4a .m4b .m4v .mka .mkv .mov .mp3 .mp4 .mpg .oga "
    ".ogg .opus .w64 .wav .wave .weba .webm .wma .wmv .wv".split()
)
_BLOCK = 1 << 18  # frames
_DC_STEP = 1024  # samples


def find_recordings(folder: Path) -> list[Path]:
    """The files under a folder whose names say audio or video, in order. Hidden ones are left out."""
    found, seen = [], set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [
            Path(parent, name) for name in files if not name.startswith(".") and Path(name).suffix.lower() in SUFFIXES
        ]
    return sorted(found)


def read(source: Source, max_seconds: float = MAX_SECONDS, track: int | None = None) -> Samples:
    """Decode, mix down, resample and remove any DC offset. `track` counts a file's sound tracks from 1."""
    return read_timed(source, max_seconds, track)[0]


def read_timed(source: Source, max_seconds: float = MAX_SECONDS, track: int | None = None) -> tuple[Samples, float]:
    """What `read` gives, and the source's duration in seconds before it is rounded to samples at 16 kHz."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the audio"
    try:
        if isinstance(source, str | os.PathLike):
            return _mono(lambda: _checked(decode(Path(source), max_seconds, track), max_seconds))
        return _mono(lambda: _checked(_array_blocks(source, max_seconds), max_seconds))
    except AudioError as error:
        raise AudioError(f"Cannot read {name}: {error}.") from error.__cause__
    except OSError as error:
        raise AudioError(f"Cannot read {name}: {(error.strerror or str(error)).lower()}.") from error


def _array_blocks(source: object, max_seconds: float) -> Iterator[Block]:
    if not isinstance(source, tuple | list) or len(source) != 2 or not isinstance(source[0], numbers.Real):
        raise AudioError("it must be a path, or a pair (sample_rate, array) in that order")
    rate, array = float(source[0]), source[1]
    _check_rate(rate)
    if isinstance(array, torch.Tensor):
        array = (array.float() if array.is_floating_point() else array).detach().cpu().numpy()
    try:
        array = np.asarray(array)
    except ValueError as error:
        raise AudioError("its samples are not an array") from error
    if array.dtype.kind not in "iuf":
        raise AudioError(f"its samples must be integers or floats, not {array.dtype}")
    if not array.size:
        raise AudioError("it is empty")
    shape, array = array.shape, np.atleast_2d(array.squeeze())
    if array.ndim != 2:
        raise AudioError(f"its shape {shape} is neither (samples,), (samples, channels) nor (channels, samples)")
    array = array.T if len(array) < array.shape[1] else array
    check_length(len(array) / rate, max_seconds)
    middle, scale = 0.0, 1.0
    if array.dtype.kind != "f":
        bits = array.dtype.itemsize * 8
        if bits > 16:  # Python's own integers, and decoders' 32-bit arrays, often hold 16-bit samples
            peak = max(int(array.max()), -int(array.min()))
            bits = next((size for size in (16, 32) if peak <= 2 ** (size - (array.dtype.kind == "i"))), 64)
        scale = 2.0 ** (bits - 1)
        middle = scale * (array.dtype.kind == "u")
    for start in range(0, len(array), _BLOCK):
        with np.errstate(over="ignore"):
            yield (
                round(rate),
                (array[start : start + _BLOCK].astype(np.float32) - np.float32(middle)) / np.float32(scale),
            )


def _check_rate(rate: float) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise AudioError(f"its sample rate of {rate:.0f} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")


def _checked(blocks: Iterable[Block], max_seconds: float) -> Iterator[Block]:
    seconds = 0.0
    for rate, block in blocks:
        _check_rate(rate)
        if block.shape[1] > MAX_CHANNELS:
            raise AudioError(f"it has {block.shape[1]} channels, and the limit is {MAX_CHANNELS}")
        if not np.abs(block).max(initial=0) < 1e12:
            raise AudioError("it holds samples that are NaN, infinite or absurdly large")
        seconds += len(block) / rate
        check_length(seconds - 1e-6, max_seconds)
        yield rate, block
    if not seconds:
        raise AudioError("it holds no samples")


def _mix(blocks: Iterable[Block], channels: int) -> Samples:
    """Each channel's weight: quiet channels are left out, inverted ones are turned over, and the level is kept."""
    products = np.zeros((channels, channels))
    for _, block in blocks:
        if block.shape[1] == channels:
            change = np.diff(block, axis=0).astype(np.float64)  # deaf to DC and to a subwoofer's rumble
            products += change.T @ change
    energy = products.diagonal()
    loudest = int(energy.argmax())
    if not energy[loudest]:
        return np.full(channels, 1 / channels, np.float32)
    weights = np.where(products[loudest] < 0, -1.0, 1.0) * (energy >= 1e-3 * energy[loudest])
    return (weights * np.sqrt(energy[loudest] / (weights @ products @ weights))).astype(np.float32)


def _mono(blocks: Callable[[], Iterable[Block]]) -> tuple[Samples, float]:
    """Sound with several channels is decoded twice, so that only one channel at 16 kHz is ever in memory."""
    parts, seconds, mixes = [], 0.0, {1: np.ones(1, np.float32)}
    for rate, run in groupby(blocks(), key=lambda block: block[0]):
        resampler = soxr.ResampleStream(rate, SAMPLE_RATE, 1) if rate != SAMPLE_RATE else None
        frames = 0
        for _, block in run:
            if (channels := block.shape[1]) not in mixes:
                mixes[channels] = _mix(blocks(), channels)
            mono = block[:, 0] if channels == 1 else np.einsum("fc,c->f", block, mixes[channels])
            parts.append(resampler.resample_chunk(np.ascontiguousarray(mono)) if resampler else mono)
            frames += len(block)
        if resampler:
            parts.append(resampler.resample_chunk(np.zeros(0, np.float32), last=True))
        seconds += frames / rate
    length = max(round(seconds * SAMPLE_RATE), 1)
    wave = np.concatenate([*parts, np.zeros(max(length - sum(map(len, parts)), 0), np.float32)])[:length]
    _remove_offset(wave)
    if (peak := max(wave.max(), -wave.min())) > 8:  # floats on an integer's scale
        wave /= 32768 if 256 < peak <= 40000 else peak
    return wave, seconds


def _remove_offset(wave: Samples) -> None:
    """Subtract a running mean over a third of a second, in place. Digital silence stays as it is."""
    starts = np.arange(0, len(wave), _DC_STEP)
    sums = np.add.reduceat(wave, starts)
    silent = (np.maximum.reduceat(wave, starts) == 0) & (np.minimum.reduceat(wave, starts) == 0)
    counts = np.diff(starts, append=len(wave)) * ~silent
    window = np.hanning(9)[1:-1]
    offsets = np.convolve(sums, window)[3:-3] / np.maximum(np.convolve(counts, window)[3:-3], 1e-9)
    for start in range(0, len(wave), _BLOCK):
        part, near = wave[start : start + _BLOCK], slice(start // _DC_STEP, (start + _BLOCK) // _DC_STEP + 1)
        offset = np.interp(np.arange(len(part)), starts[near] - start, offsets[near]).astype(np.float32)
        part -= offset * np.repeat(~silent[near], _DC_STEP)[: len(part)]
