"""The one way in for audio: a file or an array becomes mono float32 at 16 kHz, of the same duration."""

import math
import numbers
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import combinations, groupby
from typing import IO, NamedTuple

import numpy as np
import soxr

from ..support.errors import AudioError, LossWarning, VoiceGradError, VoiceGradWarning
from ..support.files import path_of
from .channels import Mix, hear_each_other, looks_batched, mix, speech_evidence
from .containers import MAX_CHANNELS, MAX_SECONDS, TooLong, check_length, check_rate
from .decoding import Block, Recording, Report
from .footage import Footage
from .mel import SAMPLE_RATE, Samples
from .sources import Source, array_blocks, name_of, opened

_BLOCK = 1 << 18  # frames
_DC_STEP = 1024  # samples
_ENOUGH = 0.35  # of the speech in the track with most, for a player's track to be preferred to it


class _Mono(NamedTuple):
    wave: Samples
    seconds: float
    report: Report
    blocks: Callable[[], Iterable[Block]]  # decodes it again
    rate: int  # the highest in it
    mix: Mix  # of its channels, where it has most
    full_scale: float


class Side(NamedTuple):
    """Channels that are converted together: all of them, or one side of a call."""

    wave: Samples  # as `read` gives it
    channels: slice
    weights: Samples  # of those channels in `wave`


class Sound:
    """A source that has been read and is still open. `wave` is what `read` gives, and `seconds` its exact length."""

    def __init__(self, name: str, mono: _Mono, file: IO[bytes] | None) -> None:
        self.name, self.wave, self.seconds = name, mono.wave, mono.seconds
        self.rate, self.weights, self._is_call = mono.rate, mono.mix.weights, mono.mix.is_call
        self._blocks, self._full_scale = mono.blocks, mono.full_scale
        self._file, self._offsets = file, mono.report.offsets
        self.path, self.is_video = path_of(file) if file else None, bool(self._offsets)

    @cached_property
    def sides(self) -> list[Side]:
        """A voice that also reaches another channel would stay real there, so then they are converted as one."""
        sides, channels = [], self.as_recorded(SAMPLE_RATE) if self._is_call else self.wave
        for number in np.flatnonzero(self.weights * self._is_call):
            _remove_offset(wave := channels[:, number].copy())
            sides.append(Side(wave, slice(number, number + 1), np.ones(1, np.float32)))
        if not sides or any(hear_each_other(one.wave, other.wave) for one, other in combinations(sides, 2)):
            return [Side(self.wave, slice(None), self.weights)]
        return sides

    def as_recorded(self, rate: int) -> Samples:
        """(samples, channels), decoded straight into one new array. At `self.rate`, no sample is changed.

        Where parts of a file have fewer channels, a single one goes to left and right, and the rest are silent.
        """
        samples, filled = np.zeros((max(round(self.seconds * rate), 1), len(self.weights)), np.float32), 0
        with _naming(self.name):
            for block in resampled(self._blocks(), rate):
                block, width = block[: len(samples) - filled], max(block.shape[1], 2)
                samples[filled : (filled := filled + len(block)), :width] = block / np.float32(self._full_scale)
        return samples

    def footage(self) -> Footage | None:
        """Where its pictures can be found later, if it has any."""
        with _naming(self.name):
            return Footage.of(self.name, self._file, self._offsets) if self._file and self._offsets else None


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
    with reading(source, max_seconds, track, first) as sound:
        return sound.wave, sound.seconds


@contextmanager
def reading(
    source: Source, max_seconds: float = MAX_SECONDS, track: int | None = None, first: float = math.inf
) -> Iterator[Sound]:
    """Read as `read_timed` does, and keep the source open, so that it can also be had as it was recorded."""
    if track is not None and (isinstance(track, bool) or not isinstance(track, numbers.Integral) or track < 1):
        raise VoiceGradError(f"The track must be a whole number, counted from 1, not {track!r}.")
    name = name_of(source)
    with ExitStack() as stack:
        with _naming(name):
            given = stack.enter_context(opened(source, max_seconds))
            if isinstance(given, tuple):
                _check_track(track, 1)
                mono = _mono(lambda _: _first(array_blocks(*given), first), max_seconds)
                if looks_batched(array_blocks(*given)):
                    raise AudioError(
                        f"its {given[1].shape[1]} channels hold different speech at the same time, as a batch of "
                        "clips does. Convert each by itself, or mix them if they are one recording"
                    )
                sound = Sound(name, mono, None)
            else:
                mono = _best_track(Recording(given, max_seconds), track, max_seconds, first)
                sound = Sound(name, mono, given)
        if findings := mono.report.losses + mono.report.remarks:
            kind = LossWarning if mono.report.losses else VoiceGradWarning
            warnings.warn(f"In {name}: {'; '.join(findings)}.", kind, stacklevel=4)
        yield sound


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except AudioError as error:
        raise AudioError(f"Cannot read {name}: {error}.") from error.__cause__
    except OSError as error:
        raise AudioError(f"Cannot read {name}: {(error.strerror or str(error)).lower()}.") from error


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


def resampled(blocks: Iterable[Block], rate: int) -> Iterator[Samples]:
    """Each block's (frames, channels) at one rate."""
    for (own, channels), run in groupby(blocks, key=lambda block: (block[0], block[1].shape[1])):
        if own == rate:
            yield from (block for _, block in run)
            continue
        resampler = soxr.ResampleStream(own, rate, channels)
        yield from (resampler.resample_chunk(np.ascontiguousarray(block)) for _, block in run)
        yield resampler.resample_chunk(np.zeros((0, channels), np.float32), last=True)


def _mono(blocks: Callable[[Report], Iterable[Block]], max_seconds: float) -> _Mono:
    """Sound with several channels is decoded again, so that only one channel at 16 kHz is ever in memory."""
    frames, mixes, report = Counter[int](), {1: Mix(np.ones(1, np.float32))}, Report()

    def again() -> Iterator[Block]:
        return _checked(blocks(Report()), max_seconds)

    def mixed() -> Iterator[Block]:
        for rate, block in _checked(blocks(report), max_seconds):
            if (channels := block.shape[1]) not in mixes:
                mixes[channels] = mix(again, channels)
                drowning = mixes[channels].drowning
                report.remarks += [f"channel {n} is louder than the speech and was left out" for n in drowning]
            frames[rate] += len(block)
            yield rate, block if channels == 1 else np.einsum("fc,c->f", block, mixes[channels].weights)[:, None]

    parts = [part[:, 0] for part in resampled(mixed(), SAMPLE_RATE)]
    seconds = sum(count / rate for rate, count in frames.items())
    length = max(round(seconds * SAMPLE_RATE), 1)
    wave = np.concatenate([*parts, np.zeros(max(length - sum(map(len, parts)), 0), np.float32)])[:length]
    _remove_offset(wave)
    full_scale = 1.0
    if (peak := float(max(wave.max(), -wave.min()))) > 8:  # floats on an integer's scale
        wave /= (full_scale := 32768 if 256 < peak <= 40000 else peak)
    rate = max(frames, key=lambda rate: (frames[rate] > rate / 4, rate))  # damage may decode as a moment at any rate
    return _Mono(wave, seconds, report, again, rate, mixes[max(mixes)], full_scale)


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
