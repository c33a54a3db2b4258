"""The work behind the page and the API. A refusal is a `VoiceGradError` that names none of the server's paths."""

import copy
import os
import secrets
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from .. import VoiceGrad, VoiceGradError
from ..audio.mel import SAMPLE_RATE
from ..audio.reading import read_timed, reading
from ..audio.writing import write
from ..conversion.reference import WAYS_TO_CHOOSE
from ..conversion.result import Conversion, Origin
from ..conversion.scope import scope_of
from ..examples import GREETING
from ..export.folder import voice_input
from ..hub.voices import LearnedVoice, holds_a_voice, read_voice
from ..model import preload
from ..networks.top_band import FULL_RATE
from ..support.errors import VoiceGradWarning
from .storage import KEPT_MINUTES
from .workload import Workload
from .zerogpu import gpu_seconds, is_zerogpu, on_gpu

_caught: ContextVar[list[str] | None] = ContextVar("caught", default=None)
_installing = threading.Lock()


class _Router:
    """Stands in for `warnings.showwarning`."""

    def __init__(self, usual: Callable[..., None]) -> None:
        self._usual = usual

    def __call__(self, message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        caught = _caught.get()
        if caught is None or not issubclass(category, VoiceGradWarning):
            self._usual(message, category, *place, **more)
        elif str(message) not in caught:
            caught.append(str(message))


@contextmanager
def catching() -> Iterator[list[str]]:
    """Yield a list, which gets the text of each `VoiceGradWarning` that this thread raises."""
    with _installing:
        if not isinstance(warnings.showwarning, _Router):
            warnings.simplefilter("always", VoiceGradWarning)  # or only the first visitor would be told
            warnings.showwarning = _Router(warnings.showwarning)
    caught: list[str] = []
    token = _caught.set(caught)
    try:
        yield caught
    finally:
        _caught.reset(token)


_GRACE = 0.9  # seconds over the limit, as a recorder that is stopped by hand gives
_SILENT = 1e-9  # the top band's floor is not quite nothing
_NO_SPEECH = "There is no speech in that recording. Check the microphone and try again."

Done = TypeVar("Done")
Report = Callable[[float], Any]


class Limits(NamedTuple):
    seconds: float = 60
    megabytes: float = 25


class OverLimit(VoiceGradError):
    """A file that is too large, or a recording that is too long."""


class Service:
    def __init__(self, model: VoiceGrad, folder: Path, limits: Limits | None = None, own_voices: bool = True) -> None:
        """Results are written under `folder`, where they are deleted with the uploads."""
        self.model, self.folder, self.limits, self.workload = model, folder, limits or Limits(), Workload()
        self.own_voices = own_voices and model.capabilities.learns_voices
        # On ZeroGPU the model moves to a GPU that exists only inside its calls, and each call costs the visitor quota.
        # A copy stays on the CPU for the short work: voices and their samples.
        self._local = copy.deepcopy(model) if is_zerogpu() else model
        # ZeroGPU forks from the request's thread, and a fork of a thread that has used OpenMP hangs.
        self._aside = ThreadPoolExecutor(2, "voicegrad-voices")
        self._samples: dict[str, Conversion] = {}
        self._sample(model.speakers[0])  # this warms the model
        if is_zerogpu():
            preload(model.to("cuda"))  # each worker is handed what is there at launch
        self._run = on_gpu(self._attempt, lambda seconds, *_, **__: seconds)

    def locally(self, work: Callable[..., Done], *arguments: Any, **options: Any) -> Done:
        """Run work that uses the model outside any ZeroGPU call."""
        with self.workload.running():
            return self._aside.submit(copy_context().run, partial(work, *arguments, **options)).result()

    def new_file(self, name: str) -> Path:
        (folder := self.folder / secrets.token_hex(20)).mkdir(parents=True)
        return folder / name

    def _sample(self, voice: str | LearnedVoice) -> Conversion:
        if voice in self._samples:
            return self._samples[voice]
        rate = FULL_RATE if self.model.capabilities.top_band else SAMPLE_RATE
        made = self.locally(self._local.convert, GREETING, voice, seed=0, sample_rate=rate, progress=False)
        return self._samples.setdefault(voice, made) if isinstance(voice, str) else made

    def sample(self, voice: str | LearnedVoice) -> Path:
        """A sentence in that voice."""
        self._sample(voice).save(file := self.new_file("sample.wav"))
        return file

    def for_the_browser(self, voice: str | LearnedVoice) -> Path:
        """The exported graph's `voice` input."""
        (file := self.new_file("voice.f32")).write_bytes(self.locally(voice_input, self._local._engine(), voice))
        return file

    def voice(self, reference: str, agreed: bool) -> tuple[LearnedVoice, list[str]]:
        """From a clip or a voice file. Nothing of it is kept but the upload."""
        self._check(reference, name := "the clip of your own voice")
        with calling(reference, name):
            personal = not holds_a_voice(reference) or read_voice(reference).needs_consent
        if not self.own_voices:
            raise VoiceGradError("This server converts only into the voices that it offers.")
        if personal and agreed is not True:
            raise VoiceGradError("Confirm that the voice is yours, or that its owner agreed.")
        with calling(reference, name) as notices:
            voice = self.locally(self._local.learn_voice, reference)
        return voice, notices

    def new_voice(self) -> Path:
        """The file of a voice that belongs to nobody."""
        voice = self.locally(self._local.new_voice, seed := secrets.randbelow(1_000_000))
        self.locally(voice.save, file := self.new_file(f"new-{seed}.voice"))
        return file

    def _check(self, file: str, name: str) -> None:
        if not os.path.exists(file):
            raise VoiceGradError(
                f"The server has deleted {name}, as it does within {KEPT_MINUTES} minutes. Give it again."
            )
        if os.path.getsize(file) > self.limits.megabytes * 2**20:
            raise OverLimit(f"That file is larger than the limit of {self.limits.megabytes:g} MB.")

    def _attempt(
        self, seconds: int, source: str, voice: Any, progress: Report | None, **settings: Any
    ) -> tuple[Conversion | VoiceGradError, list[str]]:
        """A result or a refusal, and any warnings. ZeroGPU hides an exception's message, so nothing is raised."""

        def report(done: float) -> None:
            self.workload.check()
            if progress is not None:
                progress(done)

        with catching() as notices:
            try:
                self.workload.check()
                return self.model.convert(source, voice, progress=report, **settings), notices
            except VoiceGradError as error:
                return error, notices

    def _start_of(self, recording: str) -> tuple[str, Origin]:
        """A WAV file of as much as the limit allows, and where that stretch's pictures are."""
        with reading(recording, first=self.limits.seconds) as sound:
            start = sound.as_recorded(sound.rate)[: round(self.limits.seconds * sound.rate)]
            origin = Origin.of(sound, sound.rate)
        if origin.footage:
            origin.footage.end = self.limits.seconds
        write(file := self.new_file("start.wav"), start, sound.rate, fine=True)
        return str(file), origin

    def convert(
        self,
        recording: str | None,
        voice: str | LearnedVoice,
        progress: Report | None = None,
        start_only: bool = False,
        track: int | None = None,
        **settings: Any,
    ) -> tuple[Conversion, list[str]]:
        """A result and its warnings. `settings` are the model's. A bad file or setting costs no GPU quota."""
        if not recording:
            raise VoiceGradError("Record or upload some speech first.")
        model, limit, name = self.model, self.limits.seconds, "that recording"
        settings = {"background": None, **settings}
        chosen = scope_of(model.capabilities, model.speakers, voice, **settings).settings
        self._check(recording, name)
        source, origin = recording, None
        with calling(recording, name, advice=" Record again, or choose another file.") as of_reading:
            wave, seconds = read_timed(recording, track=track, first=limit + 2 * _GRACE)
            if start_only and seconds > limit + _GRACE:
                source, origin = self._start_of(recording)
        if origin is None and seconds > limit + _GRACE:
            raise OverLimit(f"That recording is longer than the limit of {limit:g} seconds.")
        if not wave.any():
            raise VoiceGradError(_NO_SPEECH)
        if origin and origin.footage and model.capabilities.separates:
            settings["background"] = settings["background"] or "keep"  # as for any video
        if isinstance(voice, LearnedVoice):  # its speech need not be made, or sent to a worker
            voice = replace(voice, recording=None, sentences=torch.empty(0))
        settings |= {"keep_steps": chosen.sampler != "fast", "max_seconds": limit + 2 * _GRACE, "track": track}
        with self.workload.turn, self.workload.running():
            result, notices = self._run(gpu_seconds(seconds, chosen.updates), source, voice, progress, **settings)
        if isinstance(result, VoiceGradError):
            raise type(result)(str(result).replace(source, name))
        if np.abs(result.audio if result.background is None else result.audio - result.background).max() < _SILENT:
            raise VoiceGradError(_NO_SPEECH)
        if origin:
            result = replace(result, _origin=origin)
            notices += [*of_reading, f"Only the first {limit:g} seconds were converted."]
        return result, [notice.replace(source, name) for notice in notices]


@contextmanager
def calling(file: str, name: str, advice: str = "") -> Iterator[list[str]]:
    """Yield a list that gets the warnings. They and any refusal call `file` by `name`."""
    try:
        with catching() as notices:
            yield notices
    except VoiceGradError as error:
        raise VoiceGradError(str(error).replace(file, name).removesuffix(WAYS_TO_CHOOSE) + advice) from error
    notices[:] = [notice.replace(file, name) for notice in notices]
