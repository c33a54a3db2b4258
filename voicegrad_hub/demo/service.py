"""What the page's buttons do."""

import html
import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gradio as gr
import soundfile

from .. import VoiceGrad, VoiceGradError
from ..audio.mel import SAMPLE_RATE
from ..audio.reading import read
from ..conversion.result import Conversion
from ..examples import GREETING, MAN, WOMAN
from .pictures import picture

MAX_SECONDS = 60
MAX_MEGABYTES = 25
KEPT_MINUTES = 15
EXAMPLES = {"A woman: “The morning train…”": WOMAN, "A man: “Please bring a warm coat…”": MAN}


def _refusal(message: str) -> gr.Error:
    """Gradio shows an error's text as HTML."""
    return gr.Error(html.escape(message, quote=False), title="That didn't work", print_exception=False)


def _on_gpu(function: Callable[..., Conversion | str]) -> Callable[..., Conversion | str]:
    """A ZeroGPU Space has a GPU only inside functions that ask for one."""
    if not os.environ.get("SPACES_ZERO_GPU"):
        return function
    import spaces

    return spaces.GPU(function)


class Service:
    def __init__(self, model: VoiceGrad, folder: Path) -> None:
        """Results are written under `folder`, which is Gradio's cache, so that it deletes them with the uploads."""
        self.model, self.folder = model, folder
        # Making the first previews now also warms the model.
        self._previews = {
            speaker: model.convert(GREETING, speaker, seed=0, progress=False) for speaker in model.speakers[:16]
        }
        if os.environ.get("SPACES_ZERO_GPU"):
            model.to("cuda")  # only now, as nothing can run there outside `spaces.GPU`

        def run(recording: str, speaker: str, progress: gr.Progress | None, **settings: Any) -> Conversion | str:
            """A refusal is returned, because ZeroGPU hides the message of an exception that leaves its process."""
            report = (lambda done: progress(done, "Converting")) if progress is not None else False
            try:
                return model.convert(recording, speaker, max_seconds=MAX_SECONDS, progress=report, **settings)
            except VoiceGradError as error:
                return str(error).replace(recording, "that recording")

        self._run = _on_gpu(run)

    def _converted(self, recording: str, speaker: str, progress: gr.Progress | None, **settings: Any) -> Conversion:
        result = self._run(recording, speaker, progress, **settings)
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
        try:
            wave = read(upload, MAX_SECONDS)
        except VoiceGradError as error:
            raise _refusal(str(error).replace(upload, "that file")) from error
        soundfile.write(path := self._new_file("sound.flac"), wave.clip(-1, 1), SAMPLE_RATE, "PCM_24")
        return str(path)

    def preview(self, speaker: str) -> str:
        if speaker not in self._previews:
            self._previews[speaker] = self._converted(str(GREETING), speaker, None, seed=0)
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
        progress: gr.Progress = gr.Progress(),  # noqa: B008 - how Gradio finds out that progress is wanted
    ) -> tuple[str, Any, Any, Any, str]:
        """The converted audio; spectrograms of the source, the result and each step; and the source."""
        if not recording:
            raise _refusal("Record or upload some speech first. If you are recording, press Stop.")
        if os.path.getsize(recording) > MAX_MEGABYTES << 20:
            raise _refusal(f"That file is larger than the limit of {MAX_MEGABYTES} MB.")
        sampler = sampler or self.model.samplers[0]
        # The page hides the controls that a sampler or a checkpoint has no use for.
        settings: dict[str, Any] = {"intonation": intonation, "pitch_shift": pitch_shift or 0}
        if sampler != "fast":
            settings = {"keep_steps": True, "bnf": bnf if "fast" in self.model.samplers else None}
        level = None if start_level is None else int(start_level)
        seed = None if seed is None else int(seed)
        result = self._converted(
            recording, speaker, progress, sampler=sampler, start_level=level, seed=seed, **settings
        )
        if not result.audio.any():
            raise _refusal("There is no speech in that recording. Check the microphone and try again.")
        steps = [
            (picture(mel), f"Step {i} of {len(result.steps) - 1}" if i else "Source")
            for i, mel in enumerate(result.steps)
        ]
        gallery = gr.Gallery(steps, visible=bool(steps), selected_index=0 if steps else None)
        return self._saved(result, "converted.wav"), picture(result.source_mel), picture(result.mel), gallery, recording
