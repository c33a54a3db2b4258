"""The `VoiceGrad` class."""

import copy
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .audio.decoding.reading import MAX_SECONDS, Source, read, read_timed
from .audio.mel import HOP, N_MELS, SAMPLE_RATE, Samples
from .conversion import pipeline
from .conversion.adaptation.learning import learn
from .conversion.adaptation.reference import gather_speech, read_reference
from .conversion.analysis.recording import analyse, source_mel
from .conversion.engine import Engine
from .conversion.live.stream import Stream
from .conversion.mel_conversion import convert_mel
from .conversion.result import Conversion
from .conversion.settings import Speaker, resolve
from .conversion.vocoding import vocode
from .hub.mixin import Pretrained
from .networks.capabilities import Capabilities
from .networks.config import Voice
from .networks.voices import LearnedVoice, joined
from .sampling.schedules import Schedule
from .support.errors import VoiceGradError

_building = threading.Lock()


class VoiceGrad(Pretrained):
    """An any-to-many voice converter. Get one with `VoiceGrad.from_pretrained()`; threads may share it."""

    _built: tuple[object, Engine] | None = None

    @property
    def speakers(self) -> list[str]:
        """The voices' ids."""
        return self._config.speakers

    @property
    def descriptions(self) -> dict[str, str]:
        """A few plain words on each voice, by id."""
        return {voice.id: voice.description for voice in self._config.voices}

    @property
    def samplers(self) -> list[str]:
        """The samplers that this checkpoint was trained for. The first is its default."""
        return list(self.capabilities.samplers)

    @property
    def capabilities(self) -> Capabilities:
        """What this checkpoint can do: its `samplers`, `bnf`, `learns_voices`, `streams` and `top_band`."""
        return Capabilities.of(self._config.architecture)

    def convert(
        self,
        audio: Source,
        speaker: Speaker,
        *,
        sampler: str | None = None,
        start_level: int | None = None,
        bnf: bool | None = None,
        steps: int | None = None,
        step_size: float | None = None,
        variance: str | None = None,
        schedule: Schedule | None = None,
        temperature: float | None = None,
        guidance: float = 1.0,
        intonation: str | None = None,
        pitch_shift: float = 0.0,
        seed: int | None = None,
        sample_rate: int = SAMPLE_RATE,
        track: int | None = None,
        keep_steps: bool = False,
        max_seconds: float = MAX_SECONDS,
        progress: bool | Callable[[float], None] = True,
    ) -> Conversion:
        """Say a recording again in another voice. A setting left at None takes the sampler's default.

        Args:
            audio: A path; a file's bytes, or a binary file object; an array or tensor paired with its sample rate,
                in either order; or a row of a `datasets` audio set.
            speaker: A voice's id, what `learn_voice` gave, or a blend such as {"slt": 0.7, "bdl": 0.3}.
            sampler: "fast" (the default), or the paper's "dpm" or "dsm", whose defaults are the paper's.
            start_level: L′. 20 for fast, 11 for dpm, 4 for dsm.
            bnf: Whether the network is told the content. True.
            steps: For fast, the steps in all (1). For dsm, T, the steps at each level (32).
            step_size: For dsm, ε (1e-5).
            variance: For dpm, ν²: "beta", or "posterior".
            schedule: A `CosineSchedule`, or for dsm a `GeometricSchedule`.
            temperature: Scales the noise that the sampler adds. 0 for fast, otherwise 1.
            guidance: The strength of the target voice: 0 is an average speaker, 1 the voice as trained.
            intonation: For fast, "source" moves the speaker's melody into the voice's range, "target" speaks as the
                voice would, and "exact" keeps the very notes, as a song needs.
            pitch_shift: For fast, in semitones.
            seed: The same seed gives the same audio on the same machine.
            sample_rate: Of the result, from 8,000 to 96,000 Hz. What lies above 8 kHz is generated.
            track: Which of a file's sound tracks to convert, counted from 1. By default, the one with the speech.
            keep_steps: Whether to keep the mel after each noise level, in the result's `steps`.
            max_seconds: A longer recording is refused.
            progress: Whether long work shows a bar, in a terminal, or a function that is told the share done.

        Raises:
            VoiceGradError: If the recording cannot be read, or a setting is out of range.
        """
        settings = resolve(
            self.capabilities,
            self.speakers,
            speaker,
            sampler=sampler,
            start_level=start_level,
            bnf=bnf,
            steps=steps,
            step_size=step_size,
            variance=variance,
            schedule=schedule,
            temperature=temperature,
            guidance=guidance,
            intonation=intonation,
            pitch_shift=pitch_shift,
            seed=seed,
            sample_rate=sample_rate,
        )
        (wave, seconds), engine, done = read_timed(audio, max_seconds, track), self._engine(), 0.0
        layout = "Converting {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with (
            engine.running(),
            tqdm(total=1, bar_format=layout, delay=2, leave=False, disable=None if progress is True else True) as bar,
        ):

            def advance(share: float) -> None:
                nonlocal done
                done = min(done + share, 1.0)
                bar.update(done - bar.n)
                if callable(progress):
                    progress(done)

            return pipeline.convert(engine, settings, wave, seconds, keep_steps, advance)

    def stream(
        self, speaker: Speaker, *, sample_rate: int = SAMPLE_RATE, pitch_shift: float = 0.0, seed: int | None = None
    ) -> Stream:
        """Convert speech as it arrives: `push` each block into the result. It always runs on the CPU.

        Args:
            speaker: As for `convert`.
            sample_rate: Of the blocks and of the result, from 8,000 to 96,000 Hz.
            pitch_shift: In semitones.
            seed: The same seed gives the same audio on the same machine, however the input is cut into blocks.

        Raises:
            VoiceGradError: If a setting is out of range, or the checkpoint has no live networks.
        """
        if not self.capabilities.streams:
            raise VoiceGradError(
                "This checkpoint cannot convert live. It converts whole recordings, with `convert`. "
                "The bundled checkpoint does both."
            )
        settings = resolve(
            self.capabilities, self.speakers, speaker, sample_rate=sample_rate, pitch_shift=pitch_shift, seed=seed
        )
        return Stream(self._engine().on_cpu(), settings)

    def learn_voice(self, reference: Source | Sequence[Source]) -> LearnedVoice:
        """Learn a voice from about ten seconds of one person's speech, with their consent.

        Args:
            reference: Anything that `convert` reads, or a list of such. The first 90 seconds of speech are used.

        Raises:
            VoiceGradError: If it cannot be read or has under two seconds of speech, or the checkpoint cannot learn.
        """
        if not self.capabilities.learns_voices:
            raise VoiceGradError(
                "This checkpoint cannot learn a voice from a clip. It converts into its own voices: "
                f"{', '.join(self.speakers)}. The bundled checkpoint can learn more."
            )
        waves = read_reference(reference)
        with self._engine().running() as engine:
            return learn(engine, gather_speech(engine, waves), self._networks)

    def with_voice(self, name: str, voice: LearnedVoice, description: str = "") -> "VoiceGrad":
        """A new model that also has a learned voice, under the id `name`. This one stays as it is."""
        if not isinstance(voice, LearnedVoice) or not isinstance(description, str):
            raise VoiceGradError("with_voice takes a name, what learn_voice returned, and a description as text.")
        voice.check(self._networks)
        with torch.inference_mode(False):
            config, networks = joined(self._config, self._networks, Voice(name, description), voice.rows())
            networks.to(self._networks.pitch_range.device)
        return type(self)(config, networks, self._precision, copy.deepcopy(self._hifigan), self._whisper).eval()

    def mel(self, audio: Source) -> Samples:
        """The log10 mel that a conversion of this recording starts from, (80, frames)."""
        with self._engine().running() as engine:
            return source_mel(analyse(engine, read(audio))).T.numpy()

    def convert_mel(
        self, mel: Samples | Tensor, speaker: Speaker, *, return_steps: bool = False, **settings: Any
    ) -> Samples:
        """Convert a log10 (80, frames), as `mel` gives it, with `convert`'s settings from `sampler` to `seed`.

        With `return_steps`, the result is (updates + 1, 80, frames): the input, then the mel after every update.
        The content encoder needs a waveform, so it hears the vocoder's rendering of `mel`.
        """
        chosen, start = resolve(self.capabilities, self.speakers, speaker, **settings), _checked_mel(mel)
        with self._engine().running() as engine:
            recording = None
            if chosen.bnf:
                heard = vocode(engine, start, None, torch.Generator().manual_seed(0))
                recording = analyse(engine, heard[: len(start) * HOP - 1])
            mels, _ = convert_mel(engine, chosen, recording, start, chosen.generator(), int(return_steps))
            return torch.stack([start, *mels]).mT.numpy() if return_steps else mels[-1].T.numpy()

    def vocode(self, mel: Samples | Tensor, *, seed: int = 0) -> Samples:
        """A log10 (80, frames) to 256 samples a frame at 16 kHz. The pitch is read from the mel."""
        with self._engine().running() as engine:
            return vocode(engine, _checked_mel(mel), None, torch.Generator().manual_seed(seed))

    def _engine(self) -> Engine:
        """Built on first use, and again after the weights have moved or changed."""
        state = [
            (weight.device, weight.data_ptr(), weight._version) for weight in (*self.parameters(), *self.buffers())
        ]
        with _building:
            if self._built is None or self._built[0] != state:
                self._built = state, Engine(self._config, self._networks, self._precision, self._hifigan, self._whisper)
            return self._built[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_built": None}


def preload(model: VoiceGrad) -> None:
    """Load the content encoder onto the model's device now, without running it. Otherwise its first use does."""
    model._engine().encoder()


def _checked_mel(mel: Samples | Tensor) -> Tensor:
    """(80, frames) to the pipeline's (frames, 80)."""
    tensor = mel.detach().float().cpu() if isinstance(mel, Tensor) else torch.from_numpy(np.array(mel, np.float32))
    if tensor.ndim != 2 or len(tensor) != N_MELS or not tensor.numel():
        raise VoiceGradError(f"A mel must have the shape ({N_MELS}, frames), not {tuple(tensor.shape)}.")
    if not tensor.isfinite().all() or tensor.min() < -10.01 or tensor.max() > 4:
        raise VoiceGradError("A mel must hold log10 magnitudes from -10 to 4, not decibels, natural logarithms or NaN.")
    return tensor.T.contiguous()
