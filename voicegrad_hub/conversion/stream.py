"""What `VoiceGrad.stream` gives: blocks of any length in, and as many samples out."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from ..audio.mel import HOP, SAMPLE_RATE, Samples
from ..audio.resampling import Resampler
from ..networks.config import Capabilities
from ..networks.cpu import for_steps, traced
from ..networks.streaming_decoder import LiveVoice
from ..networks.top_band import FULL_RATE
from ..support.devices import on_one_thread
from ..support.errors import AudioError, VoiceGradWarning
from .engine import Engine
from .loudness import CEILING
from .settings import Settings, Speaker, resolve
from .stream_step import Converter, FlatStep, flat_voice, lag

_LOUDEST = 1e6  # beyond this, a power would overflow


def _checked(block: ArrayLike) -> tuple[Samples, bool]:
    """The samples, where 1 is full scale; and whether they came as int16."""
    try:
        if isinstance(block, torch.Tensor):
            block = (block.float() if block.is_floating_point() else block).detach().cpu().numpy()
        samples = np.asarray(block)
    except ValueError as error:
        raise AudioError(f"A block must be an array of samples: {error}") from error
    if pcm := samples.dtype == np.int16:
        samples = samples / np.float32(32768)
    if samples.dtype.kind != "f":
        raise AudioError(f"A block must hold int16 or floating-point samples, not {samples.dtype}.")
    if samples.ndim != 1 and samples.shape[1:] != (1,):
        raise AudioError(f"A block must be mono, with the shape (samples,), not {samples.shape}.")
    if not float(np.abs(samples).max(initial=0)) < _LOUDEST:
        raise AudioError("That block holds NaN, infinite or huge samples. It was left out, and the stream can go on.")
    return samples.astype(np.float32).ravel(), bool(pcm)


def _prepared(engine: Engine, example: LiveVoice, wide: bool) -> tuple[FlatStep, Callable]:
    """A step of one frame, and a quicker function that does the same. All of a model's streams share them."""
    converter = engine.for_streams("converter", lambda networks: for_steps(Converter(networks)))

    def make(_: object) -> tuple[FlatStep, Callable]:
        step = FlatStep(converter, example, 1, wide)
        return step, traced(step, step.example_inputs())

    return engine.for_streams("wide step" if wide else "step", lambda networks: on_one_thread(make, networks))


class Stream:
    """One speaker's live conversion. Use it from one thread at a time; other streams may run beside it.

    Attributes:
        sample_rate: Of what goes in, and of what comes out.
        latency: The seconds by which the output follows the input.
    """

    def __init__(self, engine: Engine, settings: Settings) -> None:
        rate = self.sample_rate = settings.sample_rate
        wide = rate > SAMPLE_RATE and engine.shape.top_band_blocks > 0
        if rate > SAMPLE_RATE and not wide:
            warnings.warn(
                f"This checkpoint has no top band, so its {SAMPLE_RATE} Hz stream is only resampled to {rate} Hz.",
                VoiceGradWarning,
                stacklevel=3,
            )
        self._engine, self._generator = engine, settings.generator()
        self._flat, self._run = _prepared(engine, self._take_voice(settings), wide)
        self._state, self._pcm = torch.zeros(self._flat.state_size), False
        self._inlet, self._outlet = Resampler(rate, SAMPLE_RATE), Resampler(FULL_RATE if wide else SAMPLE_RATE, rate)
        # Enough silence comes first that the output never runs out while a step is filling.
        waiting = HOP / SAMPLE_RATE + self._inlet.delay + self._outlet.delay
        self._made = np.zeros(math.ceil(waiting * rate), np.float32)
        self.latency = len(self._made) / rate + lag(wide)

    @torch.inference_mode()
    def _take_voice(self, settings: Settings) -> LiveVoice:
        voice = self._engine.ours.live_voice(self._engine.voice(settings.shares))
        self._voice = flat_voice(voice, settings.pitch_shift, settings.formant_shift)
        return voice

    @torch.inference_mode()
    def _step(self, samples: Samples) -> Samples:
        noise = torch.randn(self._flat.noise_size, generator=self._generator)
        made, self._state = self._run(torch.from_numpy(samples), self._state, self._voice, noise)
        return np.asarray(made)

    def push(self, block: ArrayLike) -> NDArray[Any]:
        """Convert the next mono samples, and return as many: int16 for int16, and otherwise float32.

        Raises:
            VoiceGradError: If they are not mono and finite, or of another type. The stream is then as it was.
        """
        (samples, self._pcm), parts = _checked(block), [self._made]
        self._inlet.give(samples)
        while self._inlet.ready >= HOP:
            self._outlet.give(on_one_thread(self._step, self._inlet.take(HOP)))
            parts.append(self._outlet.take(self._outlet.ready))
        made = np.concatenate(parts)
        self._made = made[len(samples) :].copy()
        due = made[: len(samples)].clip(-CEILING, CEILING)
        return (due * 32768).round().astype(np.int16) if self._pcm else due

    def flush(self) -> NDArray[Any]:
        """The `latency` seconds that are still inside. The stream can go on, as after a pause of that length."""
        return self.push(np.zeros(round(self.latency * self.sample_rate), np.int16 if self._pcm else np.float32))

    def set_voice(self, speaker: Speaker, *, pitch_shift: float = 0.0, formant_shift: float = 0.0) -> None:
        """Go on in another voice, or with other shifts, without a click. All are as `VoiceGrad.stream` takes them.

        Raises:
            VoiceGradError: If one is out of range. The stream is then as it was.
        """
        capabilities, speakers = Capabilities.of(self._engine.shape), self._engine.config.speakers
        self._take_voice(resolve(capabilities, speakers, speaker, pitch_shift=pitch_shift, formant_shift=formant_shift))
