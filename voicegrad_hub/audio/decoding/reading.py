"""The one way in for audio: a file or an array becomes mono float32 at 16 kHz, of the same duration."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
import soxr

from ...support.errors import AudioError, VoiceGradError, VoiceGradWarning
from ..folders import find_recordings
from ..mel import SAMPLE_RATE, Samples
from .files import Recording
from .limits import MAX_CHANNELS, MAX_SECONDS, TooLong, check_length, check_rate
from .mixing import mix
from .report import Report
from .sources import Source, array_blocks, name_of, opened
from .speech_finding import speech_evidence
from .timeline import Block

__all__ = ["MAX_SECONDS", "Source", "find_recordings", "read", "read_timed"]

_BLOCK = 1 << 18  # frames
_DC_STEP = 1024  # samples
_ENOUGH = 0.35  # of the speech in the track with most, for a player's track to be preferred to it


class _Mono(NamedTuple):
    wave: Samples
    seconds: float
    report: Report


def read(source: Source, max_seconds: float = MAX_SECONDS, track: int | None = None) -> Samples:
    """Decode, mix down, resample and remove any DC offset. `track` counts a file's sound tracks from 1.

    Whatever is damaged or left out is told in one VoiceGradWarning.
    """
    return read_timed(source, max_seconds, track)[0]


def read_timed(
    source: Source, max_seconds: float = MAX_SECONDS, track: int | None = None, first: float = math.inf
) -> tuple[Samples, float]:
    """What `read` gives, and the source's duration in seconds before it is rounded to samples at 16 kHz.

    Decoding stops soon after the `first` seconds.
    """
    if track is not None and (isinstance(track, bool) or not isinstance(track, numbers.Integral) or track < 1):
        raise VoiceGradError(f"The track must be a whole number, counted from 1, not {track!r}.")
    name = name_of(source)
    try:
        with opened(source, max_seconds) as given:
            if isinstance(given, tuple):
                _check_track(track, 1)
                mono = _mono(lambda _: _first(array_blocks(*given), first), max_seconds)
            else:
                mono = _best_track(Recording(given, max_seconds), track, max_seconds, first)
    except AudioError as error:
        raise AudioError(f"Cannot read {name}: {error}.") from error.__cause__
    except OSError as error:
        raise AudioError(f"Cannot read {name}: {(error.strerror or str(error)).lower()}.") from error
    if findings := mono.report.findings():
        warnings.warn(f"In {name}: {'; '.join(findings)}.", VoiceGradWarning, stacklevel=2)
    return mono.wave, mono.seconds


def _first(blocks: Iterable[Block], seconds: float) -> Iterator[Block]:
    for rate, block in blocks:
        yield rate, block
        if (seconds := seconds - len(block) / rate) <= 0:
            return


def _check_track(track: int | None, count: int) -> None:
    if track and track > count:
        raise AudioError(f"it has no sound track {track}, only {'one' if count == 1 else f'1 to {count}'}")


def _best_track(recording: Recording, track: int | None, max_seconds: float, first: float) -> _Mono:
    """The track that was asked for; or the one that a player would choose, unless the speech is in another."""

    def read_track(number: int) -> _Mono:
        return _mono(lambda report: _first(recording.blocks(number, report), first), max_seconds)

    _check_track(track, recording.tracks)
    if track or recording.tracks == 1:
        return read_track(track or 1)
    best, chosen, most, others, failures = None, 0, -1.0, set(), []
    for number in sorted(range(1, recording.tracks + 1), key=lambda number: number != recording.usual_track):
        try:
            mono = read_track(number)
        except TooLong:
            raise
        except AudioError as error:
            failures.append(error)
            others.add(number)
            continue
        blocks = ((SAMPLE_RATE, mono.wave[at : at + _BLOCK, None]) for at in range(0, len(mono.wave), _BLOCK))
        speech = speech_evidence(blocks, 1).sum()
        if mono.wave.any():
            others.add(number)
            speech += 1e-3  # any sound is better than none
        if (speech := speech / _ENOUGH if number == recording.usual_track else speech) > most:
            best, chosen, most = mono, number, speech
    if best is None:
        raise failures[0]
    if others - {chosen}:
        best.report.remarks.append(f"of its {recording.tracks} sound tracks, only track {chosen} was used")
    return best


def _checked(blocks: Iterable[Block], max_seconds: float) -> Iterator[Block]:
    seconds = 0.0
    for rate, block in blocks:
        check_rate(rate)
        if block.shape[1] > MAX_CHANNELS:
            raise AudioError(f"it has {block.shape[1]} channels, and the limit is {MAX_CHANNELS}")
        if not np.abs(block).max(initial=0) < 1e12:
            raise AudioError("it holds samples that are NaN, infinite or absurdly large")
        seconds += len(block) / rate
        check_length(seconds - 1e-6, max_seconds)
        yield rate, block
    if not seconds:
        raise AudioError("it holds no samples")


def _mono(blocks: Callable[[Report], Iterable[Block]], max_seconds: float) -> _Mono:
    """Sound with several channels is decoded again, so that only one channel at 16 kHz is ever in memory."""
    parts, seconds, mixes, report = [], 0.0, {1: np.ones(1, np.float32)}, Report()
    for rate, run in groupby(_checked(blocks(report), max_seconds), key=lambda block: block[0]):
        resampler = soxr.ResampleStream(rate, SAMPLE_RATE, 1) if rate != SAMPLE_RATE else None
        frames = 0
        for _, block in run:
            if (channels := block.shape[1]) not in mixes:
                mixes[channels], drowning = mix(lambda: _checked(blocks(Report()), max_seconds), channels)
                report.remarks += [f"channel {n} is louder than the speech and was left out" for n in drowning]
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
    return _Mono(wave, seconds, report)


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
