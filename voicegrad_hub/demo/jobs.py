"""What the page's script asks for. Each job takes two files and a table, and answers with a table that names a file."""

import base64
import io
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import gradio as gr

from .. import VoiceGradError
from ..audio.mel import Samples
from ..audio.reading import reading
from ..conversion.result import Conversion
from ..examples import MAN, WOMAN
from .notices import catching
from .pictures import picture
from .service import Service, TooLong

EXAMPLES = {"A woman: “The morning train…”": WOMAN, "A man: “Please bring a warm coat…”": MAN}
_SETTINGS = ("sampler", "start_level", "bnf", "seed", "intonation", "pitch_shift", "background")

Table = dict[str, Any]


def _data_url(mel: Samples) -> str:
    picture(mel).save(image := io.BytesIO(), "JPEG", quality=85)
    return f"data:image/jpeg;base64,{base64.b64encode(image.getvalue()).decode()}"


def _is_video(recording: str) -> bool:
    with catching(), suppress(VoiceGradError), reading(recording, first=1) as sound:
        return sound.is_video
    return False


def _saved(service: Service, result: Conversion, video: bool) -> tuple[Path, list[str]]:
    """As a video if it can be, in the format that most browsers play."""
    for suffix in (".mp4", ".mkv") * video:
        with suppress(VoiceGradError), catching() as notices:
            result.save(path := service.new_file(f"converted{suffix}"))
            return path, [notice.replace(str(path), "the video") for notice in notices]
    result.save(path := service.new_file("converted.wav"))
    return path, ["The pictures could not be carried over, so this is the sound alone."] * video


def _convert(service: Service, recording: str, reference: str | None, asked: Table, progress: gr.Progress) -> Table:
    voice = service.voice(reference, asked.get("agreed", False))[0] if reference else str(asked.get("speaker"))
    settings = {name: asked[name] for name in _SETTINGS if name in asked}
    video = _is_video(recording)
    settings.setdefault("background", "keep" if video and service.model.capabilities.separates else "drop")
    if settings["background"] != "keep":
        settings["sample_rate"] = service.best_rate
    result, notices = service.convert(recording, voice, progress, bool(asked.get("start_only")), **settings)
    path, more = _saved(service, result, video)
    pictures = [_data_url(mel) for mel in result.steps or (result.source_mel, result.mel)]
    kind = {"suffix": path.suffix, "video": path.suffix != ".wav", "background": result.background is not None}
    return {"path": str(path), **kind, "pictures": pictures, "notices": notices + more}


def _learn(service: Service, reference: str | None, _: None, asked: Table, progress: gr.Progress) -> Table:
    if not reference:
        raise VoiceGradError("Record or choose a clip of your own voice first.")
    voice, notices = service.voice(reference, asked.get("agreed", False))
    voice.save(path := service.new_file("learned.voice"))
    return {"path": str(path), "seconds": voice.seconds, "recorded": voice.stored_with_recording, "notices": notices}


def _preview(service: Service, _: None, __: None, asked: Table, progress: gr.Progress) -> Table:
    service.preview(str(asked.get("speaker"))).save(path := service.new_file("preview.wav"))
    return {"path": str(path)}


def _example(service: Service, _: None, __: None, asked: Table, progress: gr.Progress) -> Table:
    """A copy, since only the server's own folder can be fetched."""
    if (index := asked.get("index")) not in range(len(EXAMPLES)):
        raise VoiceGradError("There is no such example.")
    return {"path": str(shutil.copyfile(list(EXAMPLES.values())[int(index or 0)], service.new_file("example.flac")))}


def add_jobs(page: gr.Blocks, service: Service, model_queue: Table) -> dict[str, int]:
    """Each job's number in Gradio's queue. `model_queue` are the options of those that use the model."""

    def answering(job: Callable[..., Table]) -> Callable[..., Table]:
        def answer(first: str | None, second: str | None, asked: Any, progress: gr.Progress = gr.Progress()) -> Table:  # noqa: B008
            try:
                return job(service, first, second, asked if isinstance(asked, dict) else {}, progress)
            except VoiceGradError as error:
                return {"refusal": str(error), "too_long": isinstance(error, TooLong)}

        return answer

    inputs, numbers = [gr.File(visible=False), gr.File(visible=False), gr.JSON(visible=False)], {}
    output, never = gr.JSON(visible=False), gr.Button(visible=False)
    jobs: dict[str, Callable[..., Table]] = {
        "convert": _convert,
        "learn": _learn,
        "preview": _preview,
        "example": _example,
    }
    for name, job in jobs.items():
        queue = model_queue if name in ("convert", "learn") else {}
        never.click(answering(job), inputs, output, api_name=f"page_{name}", api_visibility="private", **queue)
        numbers[name] = max(page.fns)
    return numbers
