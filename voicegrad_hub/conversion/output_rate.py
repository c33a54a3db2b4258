"""A result at the rate that was asked for, with a top band where there is room for one."""

from collections.abc import Callable, Iterator

import numpy as np
import soxr
import torch

from ..audio.mel import HOP, SAMPLE_RATE, Samples
from ..audio.pieces import split
from ..networks.top_band import FULL_RATE
from .engine import Engine
from .loudness import CEILING

LOWEST_RATE, HIGHEST_RATE = 8_000, 96_000  # Hz
_LIMITER = 0.004  # seconds over which a peak is ducked


def _blocks(engine: Engine, wave: Samples, widen: bool, generator: torch.Generator) -> Iterator[Samples]:
    scale = FULL_RATE // SAMPLE_RATE
    for piece in split(-(-len(wave) // HOP)):
        if widen and engine.networks.top_band:
            seen = torch.from_numpy(wave[piece.start * HOP : piece.stop * HOP]).to(engine.device)
            wide = engine.networks.top_band(seen, generator).cpu().numpy()
            yield wide[(piece.first - piece.start) * HOP * scale : (piece.last - piece.start) * HOP * scale]
        else:
            yield wave[piece.first * HOP : piece.last * HOP]


def _limit(audio: Samples, rate: int) -> None:
    """Duck each sample that passes the ceiling, in place. Resampling makes such peaks, and so do two people at once."""
    reach = round(_LIMITER * rate)
    for start in range(0, len(audio), rate):
        for at in (start + np.flatnonzero(np.abs(audio[start : start + rate]) > CEILING)).tolist():
            if (peak := abs(audio[at])) > CEILING:
                near = np.arange(max(at - reach, 0), min(at + reach, len(audio)))
                audio[near] *= 1 - (1.001 - CEILING / peak) * np.cos(np.pi / 2 * (near - at) / reach) ** 2


def blocks_at_rate(
    engine: Engine,
    wave: Samples,
    rate: int,
    generator: torch.Generator,
    advance: Callable[[float], None] = lambda share: None,
) -> Iterator[Samples]:
    """`wave`, which is at SAMPLE_RATE, a few seconds at a time."""
    widen = rate > SAMPLE_RATE and engine.networks.top_band is not None
    own = FULL_RATE if widen else SAMPLE_RATE
    resampler = soxr.ResampleStream(own, rate, 1)
    for block in _blocks(engine, wave, widen, generator):
        yield block if own == rate else resampler.resample_chunk(block)
        advance(len(block) / own * SAMPLE_RATE / len(wave))
    if own != rate:
        yield resampler.resample_chunk(wave[:0], last=True)


def at_rate(engine: Engine, wave: Samples, rate: int, seconds: float, generator: torch.Generator) -> Samples:
    """`wave` is at SAMPLE_RATE, and `seconds` is the source's exact duration."""
    if rate == SAMPLE_RATE:
        _limit(wave, rate)
        return wave
    audio, filled = np.zeros(max(round(seconds * rate), 1), np.float32), 0
    for block in blocks_at_rate(engine, wave, rate, generator):
        block = block[: len(audio) - filled]
        audio[filled : (filled := filled + len(block))] = block
    _limit(audio, rate)
    return audio
