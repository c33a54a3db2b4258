"""A conversion from end to end: waveform → (mel, content, pitch) → sampler → mel → vocoder → waveform."""

from collections.abc import Callable

from ..audio.mel import Samples
from .analysis.melody import whispers
from .analysis.recording import analyse, source_mel
from .engine import Engine
from .mel_conversion import convert_mel
from .output_rate import at_rate
from .result import Conversion
from .settings import Settings
from .vocoding import vocode


def convert(
    engine: Engine,
    settings: Settings,
    wave: Samples,
    seconds: float,
    keep_steps: bool,
    advance: Callable[[float], None],
) -> Conversion:
    """`seconds` is the source's exact duration. `advance` is told each share of the work as it is done."""
    recording, generator = analyse(engine, wave), settings.generator()
    before = source_mel(recording)
    sampling = (settings.updates + 3) / (settings.updates + 5)  # roughly its share of the time
    keep_every = settings.updates_per_level if keep_steps else 0
    mels, f0 = convert_mel(
        engine, settings, recording, before, generator, keep_every, lambda share: advance(share * sampling)
    )
    keeps_voicing = engine.shape.whispers and f0 is not None and settings.intonation != "target"
    whispered = whispers(recording) if keeps_voicing else None
    audio = vocode(engine, mels[-1], f0, generator, lambda share: advance(share * (1 - sampling)), whispered)
    audio = audio[: len(wave)]
    recording.dynamics.impose(audio)
    audio = at_rate(engine, audio, settings.sample_rate, seconds, generator)
    steps = tuple(mel.T.numpy() for mel in (before, *mels)) if keep_steps else ()
    return Conversion(audio, settings.sample_rate, mels[-1].T.numpy(), before.T.numpy(), steps)
