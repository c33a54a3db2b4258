"""Speech into one voice: waveform → (mel, content, pitch) → mel → vocoder → waveform."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..audio.mel import Samples
from .analysis.melody import whispers
from .analysis.recording import Recording, source_mel
from .engine import Engine
from .mel_conversion import convert_mel
from .settings import Settings
from .vocoding import vocode


class Speech(NamedTuple):
    wave: Samples  # at SAMPLE_RATE, as long and as loud as the source
    mels: list[Tensor]  # (frames, N_MELS): the source's, any steps, and what the vocoder was given


def convert_speech(
    engine: Engine,
    settings: Settings,
    recording: Recording,
    generator: torch.Generator,
    keep_steps: bool,
    advance: Callable[[float], None],
) -> Speech:
    """`advance` is told each share of the work as it is done."""
    before = source_mel(recording)
    sampling = (settings.updates + 3) / (settings.updates + 5)  # roughly its share of the time
    keep_every = settings.updates_per_level if keep_steps else 0
    mels, f0 = convert_mel(
        engine, settings, recording, before, generator, keep_every, lambda share: advance(share * sampling)
    )
    keeps_voicing = engine.shape.whispers and f0 is not None and settings.intonation != "target"
    whispered = whispers(recording) if keeps_voicing else None
    wave = vocode(engine, mels[-1], f0, generator, lambda share: advance(share * (1 - sampling)), whispered)
    wave = wave[: len(recording.wave)]
    recording.dynamics.impose(wave)
    return Speech(wave, [before, *mels])
