"""The work behind the page and the API. A refusal is a `VoiceGradError` that names none of the server's paths."""

import os
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import VoiceGrad, VoiceGradError
from ..audio.mel import SAMPLE_RATE
from ..audio.reading import read_timed, reading
from ..audio.writing import write
from ..conversion.adaptation.reference import MOST_SECONDS, WAYS_TO_CHOOSE
from ..conversion.adaptation.voice_files import holds_a_voice
from ..conversion.result import Conversion
from ..conversion.scope import scope_of
from ..examples import GREETING
from ..model import preload
from ..networks.voices import LearnedVoice
from ..networks.waveform.top_band import FULL_RATE
from .notices import catching
from .workload import Workload
from .zerogpu import gpu_seconds, is_zerogpu, on_gpu

_GRACE = 0.9  # seconds over the limit, as a recorder that is stopped by hand gives
_SILENT = 1e-9  # the top band's floor is not quite nothing
_NO_SPEECH = "There is no speech in that recording. Check the microphone and try again."

Report = Callable[[float], Any]


class Limits(NamedTuple):
    seconds: float = 60
    megabytes: float = 25


class TooLong(VoiceGradError):
    """A recording whose start could still be converted."""


class Service:
    def __init__(self, model: VoiceGrad, folder: Path, limits: Limits | None = None, own_voices: bool = True) -> None:
        """Results are written under `folder`, where they are deleted with the uploads."""
        self.model, self.folder, self.limits, self.workload = model, folder, limits or Limits(), Workload()
        self.own_voices = own_voices and model.capabilities.learns_voices
        self.best_rate = FULL_RATE if model.capabilities.top_band else SAMPLE_RATE
        # Making the first previews now also warms the model.
        self._previews = {
            speaker: model.convert(GREETING, speaker, seed=0, sample_rate=self.best_rate, progress=False)
            for speaker in model.speakers[:16]
        }
        if is_zerogpu():
            # Only now, as nothing can run there outside `spaces.GPU`. Each worker is handed what is there at launch.
            preload(model.to("cuda"))
        self._run = on_gpu(self._attempt, lambda seconds, *_, **__: seconds)

    def _attempt(self, seconds: int, method: str, *given: Any, progress: Report | None = None, **options: Any) -> Any:
        """A result or a refusal, and any warnings. ZeroGPU hides an exception's message, so nothing is raised."""

        def report(done: float) -> None:
            self.workload.check()
            if progress is not None:
                progress(done)

        with catching() as notices:
            try:
                self.workload.check()
                result = getattr(self.model, method)(*given, **options, **{"progress": report} if options else {})
            except VoiceGradError as error:
                result = str(error)
        return result, notices

    def _call(self, file: str, name: str, *arguments: Any, **options: Any) -> tuple[Any, list[str]]:
        """`name` is what messages call `file`."""
        with self.workload.running():
            result, notices = self._run(*arguments, **options)
        if isinstance(result, str):
            raise VoiceGradError(result.replace(file, name).removesuffix(WAYS_TO_CHOOSE))
        return result, [notice.replace(file, name) for notice in notices]

    def _peek(self, file: str, name: str, seconds: float) -> tuple[bool, float]:
        """Whether the first `seconds` have any sound, and how many there are. A bad file costs no GPU quota."""
        if os.path.getsize(file) > self.limits.megabytes * 2**20:
            raise VoiceGradError(f"That file is larger than the limit of {self.limits.megabytes:g} MB.")
        try:
            with catching():
                wave, found = read_timed(file, first=seconds)
        except VoiceGradError as error:
            raise VoiceGradError(str(error).replace(file, name)) from error
        return bool(wave.any()), found

    def new_file(self, name: str) -> Path:
        (folder := self.folder / secrets.token_hex(20)).mkdir(parents=True)
        return folder / name

    def preview(self, speaker: str) -> Conversion:
        if speaker not in self._previews:
            self._previews[speaker] = self.convert(str(GREETING), speaker, seed=0, sample_rate=self.best_rate)[0]
        return self._previews[speaker]

    def voice(self, reference: str, agreed: bool) -> tuple[LearnedVoice, list[str]]:
        """From a clip or a voice file. Nothing of it is kept but the upload."""
        if not self.own_voices:
            raise VoiceGradError("This server converts only into the voices that it offers.")
        if agreed is not True:
            raise VoiceGradError("Confirm that the voice is yours, or that its owner agreed.")
        name = "the clip of your own voice"
        seconds = MOST_SECONDS / 3 if holds_a_voice(reference) else self._peek(reference, name, MOST_SECONDS)[1]
        return self._call(reference, name, gpu_seconds(3 * seconds, 1), "learn_voice", reference)

    def convert(
        self,
        recording: str | None,
        voice: str | LearnedVoice,
        progress: Report | None = None,
        start_only: bool = False,
        **settings: Any,
    ) -> tuple[Conversion, list[str]]:
        """A result and its warnings. `settings` are the model's."""
        if not recording:
            raise VoiceGradError("Record or upload some speech first.")
        model, limit, name = self.model, self.limits.seconds, "that recording"
        chosen = {"background": None, "between": None, "sample_rate": None, **settings}
        updates = scope_of(model.capabilities, model.speakers, voice, **chosen).settings.updates
        sounding, seconds = self._peek(recording, name, limit + 2 * _GRACE)
        source: Any = recording
        if seconds > limit + _GRACE:
            if not start_only:
                raise TooLong(f"That recording is longer than the limit of {limit:g} seconds.")
            with catching(), reading(recording, first=limit) as sound:
                start = sound.as_recorded(sound.rate)[: round(limit * sound.rate)]
            write(source := self.new_file("start.wav"), start, sound.rate, fine=True)
        if not sounding:
            raise VoiceGradError(_NO_SPEECH)
        keep_steps = (settings.get("sampler") or model.samplers[0]) != "fast"
        options = {"progress": progress, "keep_steps": keep_steps, "max_seconds": limit + 2 * _GRACE, **settings}
        result, notices = self._call(
            str(source), name, gpu_seconds(seconds, updates), "convert", source, voice, **options
        )
        if np.abs(result.audio if result.background is None else result.audio - result.background).max() < _SILENT:
            raise VoiceGradError(_NO_SPEECH)
        return result, notices
