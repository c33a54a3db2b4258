"""What the page's buttons do."""

import html
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import gradio as gr
import soundfile

from .. import VoiceGrad, VoiceGradError
from ..audio.decoding.reading import read, read_timed
from ..audio.mel import SAMPLE_RATE, Samples
from ..conversion.adaptation.reference import MOST_SECONDS
from ..conversion.result import Conversion
from ..conversion.settings import resolve
from ..examples import GREETING, MAN, WOMAN
from ..model import preload
from ..networks.waveform.top_band import FULL_RATE
from .notices import catching
from .pictures import picture
from .zerogpu import gpu_seconds, is_zerogpu, on_gpu

MAX_SECONDS = 60
MAX_MEGABYTES = 25
KEPT_MINUTES = 15
EXAMPLES = {"A woman: “The morning train…”": WOMAN, "A man: “Please bring a warm coat…”": MAN}
_NO_SPEECH = "There is no speech in that recording. Check the microphone and try again."


def _refusal(message: str) -> gr.Error:
    """Gradio shows an error's text as HTML."""
    return gr.Error(html.escape(message, quote=False), title="That didn't work", print_exception=False)


def _plain(message: str, recording: str, reference: str | None = None) -> str:
    """Without the server's paths."""
    message = message.replace(recording, "that recording")
    return message.replace(reference, "the clip of your own voice") if reference else message


def _tell(notices: list[str], recording: str, reference: str | None = None) -> None:
    for notice in notices:
        gr.Warning(html.escape(_plain(notice, recording, reference), quote=False), duration=20)


def _read(recording: str, first: float | None = None) -> tuple[Samples, list[str]]:
    """A recording and its warnings, or a refusal. With `first`, any length will do, and only that much is read."""
    try:
        with catching() as notices:
            return (read_timed(recording, first=first)[0] if first else read(recording, MAX_SECONDS)), notices
    except VoiceGradError as error:
        raise _refusal(_plain(str(error), recording)) from error


class Service:
    def __init__(self, model: VoiceGrad, folder: Path) -> None:
        """Results are written under `folder`, where they are deleted with the uploads."""
        self.model, self.folder = model, folder
        self.best_rate = FULL_RATE if model.capabilities.top_band else SAMPLE_RATE
        # Making the first previews now also warms the model.
        self._previews = {
            speaker: model.convert(GREETING, speaker, seed=0, sample_rate=self.best_rate, progress=False)
            for speaker in model.speakers[:16]
        }
        if is_zerogpu():
            # Only now, as nothing can run there outside `spaces.GPU`. Each worker is handed what is there at launch.
            preload(model.to("cuda"))
        self._run = on_gpu(self._attempt, self._gpu_seconds)

    def _attempt(
        self, recording: str, speaker: str, progress: gr.Progress | None, reference: str | None = None, **settings: Any
    ) -> tuple[Conversion | str, list[str]]:
        """A result or a refusal, and any warnings. ZeroGPU hides an exception's message, so nothing is raised."""
        report = (lambda done: progress(done, "Converting")) if progress is not None else False
        with catching() as notices:
            try:
                # A visitor's voice is learned anew each time, so nothing of it outlives the request but their clip.
                voice = self.model.learn_voice(reference) if reference else speaker
                result = self.model.convert(recording, voice, max_seconds=MAX_SECONDS, progress=report, **settings)
            except VoiceGradError as error:
                return _plain(str(error), recording, reference), notices
        return result, notices

    def _gpu_seconds(
        self,
        recording: str,
        speaker: str,
        progress: gr.Progress | None,
        keep_steps: bool = False,
        reference: str | None = None,
        **settings: Any,
    ) -> int:
        """The time that `_attempt` needs. What it would refuse is refused here, where that costs no quota."""
        try:
            updates = resolve(self.model.capabilities, self.model.speakers, speaker, **settings).updates
        except VoiceGradError as error:
            raise _refusal(str(error)) from error
        wave, _ = _read(recording)
        if not wave.any():
            raise _refusal(_NO_SPEECH)
        heard = len(_read(reference, first=MOST_SECONDS)[0]) if reference else 0
        return gpu_seconds((len(wave) + 3 * heard) / SAMPLE_RATE, updates)

    def _converted(self, recording: str, speaker: str, progress: gr.Progress | None, **settings: Any) -> Conversion:
        result, notices = self._run(recording, speaker, progress, **settings)
        _tell(notices, recording, settings.get("reference"))
        if isinstance(result, str):
            raise _refusal(result)
        return result

    def _new_file(self, name: str) -> Path:
        (folder := self.folder / secrets.token_hex(20)).mkdir(parents=True)
        return folder / name

    def _saved(self, result: Conversion, name: str) -> str:
        """A file, since Gradio would scale an array up to full level."""
        result.save(path := self._new_file(name))
        return str(path)

    def example(self, index: int) -> str:
        """A copy for each visitor, because the cache is swept."""
        return str(shutil.copyfile(list(EXAMPLES.values())[index], self._new_file("example.flac")))

    def sound_of(self, upload: str) -> str:
        wave, notices = _read(upload)
        _tell(notices, upload)
        soundfile.write(path := self._new_file("sound.flac"), wave.clip(-1, 1), SAMPLE_RATE, "PCM_24")
        return str(path)

    def preview(self, speaker: str) -> str:
        if speaker not in self._previews:
            self._previews[speaker] = self._converted(str(GREETING), speaker, None, seed=0, sample_rate=self.best_rate)
        return self._saved(self._previews[speaker], "preview.wav")

    def convert(
        self,
        recording: str | None,
        speaker: str,
        sampler: str | None = None,
        start_level: float | None = None,
        bnf: bool = True,
        seed: float | None = 0,
        intonation: str = "source",
        pitch_shift: float = 0,
        sample_rate: float | None = SAMPLE_RATE,
        reference: str | None = None,
        agreed: bool = False,
        progress: gr.Progress = gr.Progress(),  # noqa: B008 - how Gradio finds out that progress is wanted
    ) -> tuple[str, Any, Any, Any, str]:
        """The converted audio; spectrograms of the source, the result and each step; and the source."""
        if not recording:
            raise _refusal("Record or upload some speech first. If you are recording, press Stop.")
        if os.path.getsize(recording) > MAX_MEGABYTES << 20:
            raise _refusal(f"That file is larger than the limit of {MAX_MEGABYTES} MB.")
        if reference and not agreed:
            raise _refusal("Confirm that the voice is yours or that its owner agreed, or clear that clip.")
        sampler = sampler or self.model.samplers[0]
        # The page hides the controls that a sampler or a checkpoint has no use for.
        settings: dict[str, Any] = {"intonation": intonation, "pitch_shift": pitch_shift or 0}
        if sampler != "fast":
            settings = {"keep_steps": True, "bnf": bnf if len(self.model.capabilities.bnf) > 1 else None}
        settings |= {"sample_rate": int(sample_rate or SAMPLE_RATE), "reference": reference}
        level = None if start_level is None else int(start_level)
        seed = None if seed is None else int(seed)
        result = self._converted(
            recording, speaker, progress, sampler=sampler, start_level=level, seed=seed, **settings
        )
        if not result.audio.any():
            raise _refusal(_NO_SPEECH)
        steps = [
            (picture(mel), f"Step {i} of {len(result.steps) - 1}" if i else "Source")
            for i, mel in enumerate(result.steps)
        ]
        gallery = gr.Gallery(steps, visible=bool(steps), selected_index=0 if steps else None)
        return self._saved(result, "converted.wav"), picture(result.source_mel), picture(result.mel), gallery, recording
