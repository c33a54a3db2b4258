"""The `VoiceGrad` class."""

import copy
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import examples
from .audio.containers import MAX_SECONDS
from .audio.mel import N_MELS, SAMPLE_RATE, Samples
from .audio.reading import Sound, read, reading
from .audio.sources import Source
from .audio.speech_level import standardise
from .conversion import many, whole
from .conversion.analysis import analyse, source_mel
from .conversion.casting import hear_people
from .conversion.engine import Engine
from .conversion.given_turns import Turns
from .conversion.people import MOST_PEOPLE, Turn
from .conversion.pipeline import convert_mel, vocode
from .conversion.reference import Stretch, gather_speech, listed, read_reference
from .conversion.result import Conversion
from .conversion.scope import Between, Cast, scope_of
from .conversion.score_function import ScoreFunction, rendered
from .conversion.separation import separate
from .conversion.settings import Speaker, generator_of, number, resolve, seed_of, shares_of
from .conversion.stream import Stream
from .conversion.voices import learn
from .hub.mixin import Pretrained
from .hub.voices import LearnedVoice, holds_a_voice, read_voice, with_voice, without_voice
from .networks.config import Capabilities, Config
from .networks.models import Networks
from .sampling.schedules import Schedule
from .support.errors import AudioError, VoiceGradError
from .support.progress import shown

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
        """A short description of each voice, by id."""
        return {voice.id: voice.description for voice in self._config.voices}

    @property
    def samplers(self) -> list[str]:
        """The samplers that this checkpoint was trained for. The first is its default."""
        return list(self.capabilities.samplers)

    @property
    def capabilities(self) -> Capabilities:
        """What this checkpoint can do: its `samplers`, and whether it `learns_voices`, `streams` and so on."""
        return Capabilities.of(self._config.architecture)

    def convert(
        self,
        audio: Source,
        speaker: Cast,
        *,
        background: str | None = None,
        between: Between = None,
        turns: Turns | None = None,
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
        formant_shift: float = 0.0,
        seed: int | None = None,
        sample_rate: int | None = None,
        track: int | None = None,
        keep_steps: bool = False,
        max_seconds: float = MAX_SECONDS,
        progress: bool | Callable[[float], None] = True,
    ) -> Conversion:
        """Convert a recording into another voice. A setting left at None takes its default.

        Args:
            audio: A path, a file's bytes, a binary file object, a (rate, array) pair in either order, or a row of a
                `datasets` audio set.
            speaker: A voice's id, a learned or new voice, or a blend such as {"slt": 0.7, "bdl": 0.3}. A list gives
                one voice to each person, numbered as by `turns`; None in it leaves that person as recorded.
            background: "keep" mixes the music and noise back under the new voice, and "drop" removes them. The
                default is "keep" for a video, and otherwise "drop".
            between: Convert only this (start, end), in seconds, or a list of them. The rest stays as recorded.
            turns: With a list of voices, who speaks when, in place of the diarizer's estimate: a list of
                (start, end, person), or the path of an RTTM file.
            sampler: "fast", the default, is our one-step predictor. "dpm" is the paper's reverse diffusion, and "dsm"
                its annealed Langevin dynamics.
            start_level: The noise level to start from, L′. The default is 20 for fast, 11 for dpm and 4 for dsm.
            bnf: Whether the score network gets content (bottleneck) features; True by default. Without them, "dpm"
                loses some words and "dsm" most of them.
            steps: For fast, the number of steps (1). For dsm, the steps at each level, T (32).
            step_size: For dsm, ε (1e-5).
            variance: For dpm, ν²: "beta", the default, or "posterior".
            schedule: The noise levels: a `CosineSchedule`, or for dsm a `GeometricSchedule`.
            temperature: Scales the sampler's noise, from 0 to 2. The default is 0 for fast, and otherwise 1.
            guidance: The strength of the target voice, from 0 (an average speaker) to 3. At 1 it is unchanged.
            intonation: For fast, "source" moves the speaker's melody into the voice's range, "target" lets the model
                choose one, and "exact" keeps its notes. The default is "source", but singing moves by whole octaves.
            pitch_shift: For fast, from -12 to 12 semitones.
            formant_shift: From -4 to 4 semitones. Below 0 the speaker sounds larger, at the same pitch.
            seed: The same seed gives the same audio on the same machine.
            sample_rate: The result's, from 8,000 to 96,000 Hz. The default is the source's, and at least 16,000
                unless some of the source is kept.
            track: The sound track to convert, counted from 1. The default is the one with the speech.
            keep_steps: Whether the result's `steps` holds the mel after each noise level.
            max_seconds: A longer recording is refused.
            progress: Whether long work shows a progress bar in a terminal; or a function, which is called with the
                share done, from 0 to 1.

        Raises:
            VoiceGradError: If the recording cannot be read, a setting is out of range, or more people speak than a
                list of voices has places.
        """
        scope = scope_of(
            self.capabilities,
            self.speakers,
            speaker,
            background,
            between,
            sample_rate,
            turns,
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
            formant_shift=formant_shift,
            seed=seed,
        )
        with (
            reading(audio, max_seconds, track) as sound,
            self._engine().running() as engine,
            shown(progress) as advance,
        ):
            return whole.convert(engine, scope, sound, keep_steps, advance)

    def convert_all(self, sources: Iterable[Source], speaker: Cast, **settings: Any) -> Iterator[Conversion]:
        """Yield what `convert` gives for each source, in order. Clips of up to 30 s are converted in parallel.

        Args:
            sources: Any iterable of what `convert` reads. Only a few are read ahead.
            speaker: As for `convert`.
            **settings: As for `convert`. A seed applies to each source, and `progress` must be True or False.

        Raises:
            VoiceGradError: At once, if a setting is out of range; and in its turn, for a source that cannot be read.
        """
        if isinstance(sources, str | bytes | os.PathLike | Mapping) or hasattr(sources, "read"):
            raise VoiceGradError(
                "convert_all takes a list or another iterable of sources. For a single one, use convert."
            )
        return _numbered(attempts(self, sources, speaker, **settings))

    def turns(
        self, audio: Source, people: int | None = None, *, track: int | None = None, max_seconds: float = MAX_SECONDS
    ) -> list[Turn]:
        """Who speaks when: (start, end, person), in seconds. People count from 0, as they first speak.

        Args:
            audio: As for `convert`, as are `track` and `max_seconds`.
            people: How many there are, up to 8. By default that is estimated.

        Raises:
            VoiceGradError: If the recording cannot be read, or the checkpoint cannot tell people apart.
        """
        self.capabilities.require("tells_people_apart", self.speakers)
        count = None if people is None else number("people", people, 1, MOST_PEOPLE, whole=True)
        with reading(audio, max_seconds, track) as sound, self._engine().running() as engine:
            heard = hear_people(engine, [separate(engine, side.wave).voice for side in sound.sides])
        return heard.people(count or heard.count()).turns()

    def stream(
        self,
        speaker: Speaker,
        *,
        sample_rate: int = SAMPLE_RATE,
        pitch_shift: float = 0.0,
        formant_shift: float = 0.0,
        seed: int | None = None,
    ) -> Stream:
        """Convert speech as it arrives: `push` each block into the result. It always runs on the CPU.

        Args:
            speaker: As for `convert`.
            sample_rate: Of the blocks and of the result, from 8,000 to 96,000 Hz.
            pitch_shift: From -12 to 12 semitones.
            formant_shift: From -4 to 4 semitones.
            seed: The same seed gives the same audio on the same machine, however the input is cut into blocks.

        Raises:
            VoiceGradError: If a setting is out of range, or the checkpoint has no live networks.
        """
        self.capabilities.require("streams", self.speakers)
        settings = resolve(
            self.capabilities,
            self.speakers,
            speaker,
            sample_rate=sample_rate,
            pitch_shift=pitch_shift,
            formant_shift=formant_shift,
            seed=seed,
        )
        return Stream(self._engine().on_cpu(), settings)

    def learn_voice(
        self, reference: Source | Sequence[Source], *, between: Between = None, people: int | None = None
    ) -> LearnedVoice:
        """Learn a voice from about ten seconds of one person's speech, with their consent.

        Args:
            reference: Anything that `convert` reads, or a list of such. The first 90 seconds of speech are used. A
                .voice file will do too. A narrow-band or clipped clip gets a warning.
            between: The start and the end, in seconds, of the only stretch to use, or a list of such. The times count
                through a list of clips end to end.
            people: 1 skips the check for several speakers.

        Raises:
            VoiceGradError: If it cannot be read, has under two seconds of speech or more than one person, or the
                checkpoint cannot learn.
        """
        self.capabilities.require("learns_voices", self.speakers)
        if people is not None and (isinstance(people, bool) or people != 1):
            raise VoiceGradError(f"people must be 1 or None, since a voice is one person's, not {people!r}.")
        if between is None and len(sources := listed(reference)) == 1 and holds_a_voice(sources[0]):
            return self.load_voice(sources[0])
        stretches = read_reference(reference, between)
        with self._engine().running() as engine:
            passage = gather_speech(engine, stretches, one_person=people == 1)
            recording, voice = passage.wave.flatten().half().float(), learn(engine, passage)
        return LearnedVoice(passage.seconds, True, voice, engine.signature, self._sentences, recording)

    def new_voice(self, seed: int | None = None, pitch: float | None = None) -> LearnedVoice:
        """Draw a voice that belongs to nobody, from what training has learned of speakers in general.

        Args:
            seed: The same seed gives the same voice.
            pitch: Its median F0, from 60 to 400 Hz. Men are mostly under 150, and women over it.

        Raises:
            VoiceGradError: If either is out of range, or the checkpoint cannot make voices.
        """
        self.capabilities.require("makes_voices", self.speakers)
        median_f0, generator = None if pitch is None else number("pitch", pitch, 60, 400), generator_of(seed_of(seed))
        with self._engine().running() as engine:
            assert engine.ours.prior
            voice = engine.networks.voices.all.unflatten(engine.ours.prior.draw(generator, median_f0))
        return LearnedVoice(0.0, False, voice.rounded(), engine.signature, self._sentences)

    def blend(self, shares: Speaker) -> LearnedVoice:
        """Make a voice of a blend such as {"slt": 0.7, "bdl": 0.3}, to save it or to add it to a checkpoint.

        Raises:
            VoiceGradError: If a voice is unknown or a share out of range, or the checkpoint is the paper's U-Net.
        """
        self.capabilities.require("learns_voices", self.speakers)
        parts, offered = shares_of(shares, self.speakers), self._config.voices
        personal = any(
            offered[each].origin == "person" if isinstance(each, int) else each.needs_consent for each in parts
        )
        with self._engine().running() as engine:
            return LearnedVoice(0.0, personal, engine.voice(parts).rounded(), engine.signature, self._sentences)

    def load_voice(self, path: str | os.PathLike[str] | Source) -> LearnedVoice:
        """Load what `voice.save` wrote. If other weights made it, these learn it again from the speech in it.

        Raises:
            VoiceGradError: If the file is damaged, foreign or newer, or the checkpoint cannot learn a voice.
        """
        self.capabilities.require("learns_voices", self.speakers)
        stored = read_voice(path)
        with self._engine().running() as engine:
            voice = engine.networks.stored_voice(stored.row, stored.pitch_range)
            if voice is None or stored.made_for != engine.signature:
                passage = gather_speech(engine, [Stretch(0, stored.speech.numpy())], again=True)
                voice = learn(engine, passage)._replace(pitch_range=stored.pitch_range[None])
        voiced = LearnedVoice(stored.seconds, stored.needs_consent, voice, engine.signature, stored.speech)
        if stored.recorded:
            return replace(voiced, sentences=self._sentences, recording=stored.speech, stored_with_recording=True)
        return voiced

    def _sentences(self, voice: LearnedVoice) -> Tensor:
        """The examples in this voice, for its file. None of them is anything that its owner said."""
        said = (
            self.convert(example, voice, intonation="source", sample_rate=SAMPLE_RATE, seed=0, progress=False).audio
            for example in (examples.MAN, examples.WOMAN, examples.GREETING)
        )
        return torch.from_numpy(np.concatenate([standardise(wave) for wave in said])).half().float()

    def with_voice(self, name: str, voice: LearnedVoice, description: str = "") -> "VoiceGrad":
        """A new model that also has a learned, new or blended voice, under the id `name`. This one stays as it is."""
        if not isinstance(voice, LearnedVoice) or not isinstance(description, str):
            raise VoiceGradError(
                "with_voice takes a name, what learn_voice, new_voice or blend returned, and a description as text."
            )
        with torch.inference_mode(False):
            return self._like_this(*with_voice(self._config, self._networks, name, description, voice))

    def without_voice(self, name: str) -> "VoiceGrad":
        """A new model without the voice `name`. The others sound as they did, and this one stays as it is."""
        with torch.inference_mode(False):
            return self._like_this(*without_voice(self._config, self._networks, name))

    def _like_this(self, config: Config, networks: Networks) -> "VoiceGrad":
        model = type(self)(config, networks, self._precision, copy.deepcopy(self._hifigan), self._whisper)
        model._source = self._source
        return model.eval()

    def mel(self, audio: Source) -> Samples:
        """The log10 mel that a conversion of this recording starts from, (80, frames)."""
        with self._engine().running() as engine:
            return source_mel(analyse(engine, separate(engine, read(audio), song=True).voice)).T.numpy()

    def convert_mel(
        self, mel: Samples | Tensor, speaker: Speaker, *, return_steps: bool = False, **settings: Any
    ) -> Samples:
        """Convert a log10 mel, (80, frames), with `convert`'s settings from `sampler` to `seed`.

        With `return_steps`, the result is (updates + 1, 80, frames): the input, then the mel after every update.
        The content encoder needs a waveform, so it hears the vocoder's rendering of `mel`.
        """
        chosen, start = resolve(self.capabilities, self.speakers, speaker, **settings), _checked_mel(mel)
        with self._engine().running() as engine:
            recording = rendered(engine, start) if chosen.bnf else None
            mels, _ = convert_mel(engine, chosen, recording, start, chosen.generator(), int(return_steps))
            return torch.stack([start, *mels]).mT.numpy() if return_steps else mels[-1].T.numpy()

    def score_function(
        self,
        audio: Source,
        speaker: Speaker,
        *,
        sampler: str | None = None,
        bnf: bool | None = None,
        schedule: Schedule | None = None,
        guidance: float = 1.0,
    ) -> ScoreFunction:
        """The score network ε_θ for one recording and one voice, for writing your own sampler.

        Args:
            audio: As for `convert`; or a log10 (80, frames), for just what `convert_mel` would use.
            sampler: "dpm" or "dsm", whose schedule the levels belong to. By default, the first that there is.
            speaker: As for `convert`, as are `bnf`, `schedule` and `guidance`.
        """
        if sampler == "fast":
            raise VoiceGradError("The fast sampler runs no score function. Choose 'dpm' or 'dsm'.")
        sampler = sampler or next(name for name in self.samplers if name != "fast")
        options: dict[str, Any] = {"sampler": sampler, "bnf": bnf, "schedule": schedule, "guidance": guidance}
        chosen = resolve(self.capabilities, self.speakers, speaker, **options)
        start = _checked_mel(audio if isinstance(audio, np.ndarray | Tensor) else self.mel(audio))
        with self._engine().running() as engine:
            return ScoreFunction(engine, chosen, start, rendered(engine, start) if chosen.bnf else None)

    def vocode(self, mel: Samples | Tensor, *, seed: int = 0) -> Samples:
        """Synthesise a log10 mel, (80, frames), as 256 samples a frame at 16 kHz. F0 is estimated from the mel."""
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


def attempts(
    model: VoiceGrad,
    sources: Iterable[Source],
    speaker: Cast,
    *,
    track: int | None = None,
    keep_steps: bool = False,
    max_seconds: float = MAX_SECONDS,
    progress: bool = True,
    **settings: Any,
) -> Generator[many.Later, None, None]:
    """As `convert_all`, but a source's error is raised only when its result is asked for, so the rest can go on."""
    scope, engine = scope_of(model.capabilities, model.speakers, speaker, **settings), model._engine()

    def convert(sound: Sound, seed: int, check: many.Check) -> Conversion:
        with engine.running(), shown(progress and sound.seconds > many.SHORT) as show:
            return whole.convert(engine, scope.seeded(seed), sound, keep_steps, lambda share: show(check(share)))

    return many.in_order(sources, lambda source: reading(source, max_seconds, track), convert)


def _numbered(results: Generator[many.Later, None, None]) -> Iterator[Conversion]:
    with closing(results):
        for place, result in enumerate(results):
            try:
                yield result()
            except AudioError as error:
                raise AudioError(f"Source {place}, counted from 0: {error}") from error


def _checked_mel(mel: Samples | Tensor) -> Tensor:
    """(80, frames) to the pipeline's (frames, 80)."""
    tensor = mel.detach().float().cpu() if isinstance(mel, Tensor) else torch.from_numpy(np.array(mel, np.float32))
    if tensor.ndim != 2 or len(tensor) != N_MELS or not tensor.numel():
        raise VoiceGradError(f"A mel must have the shape ({N_MELS}, frames), not {tuple(tensor.shape)}.")
    if not tensor.isfinite().all() or tensor.min() < -10.01 or tensor.max() > 4:
        raise VoiceGradError("A mel must hold log10 magnitudes from -10 to 4, not decibels, natural logarithms or NaN.")
    return tensor.T.contiguous()
