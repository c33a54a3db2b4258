"""The route `/convert`, for programs."""

import html
from typing import Any

import gradio as gr

from .. import VoiceGradError
from .actions import journey, picture
from .service import Service


class Api:
    def __init__(self, service: Service) -> None:
        self.service = service

    def convert(
        self,
        recording: str | None,
        speaker: str,
        sampler: str | None = None,
        start_level: float | None = None,
        bnf: bool = True,
        seed: float | None = 0,
        intonation: str | None = None,
        pitch_shift: float = 0,
        sample_rate: float | None = None,
        reference: str | None = None,
        agreed: bool = False,
        keep_background: bool | None = None,
        progress: gr.Progress = gr.Progress(),  # noqa: B008 - how Gradio finds out that progress is wanted
    ) -> tuple[str, Any, Any, Any, str | None]:
        """The converted audio; spectrograms of the source, the result and each step; and the source."""
        service, sampler = self.service, sampler or self.service.model.samplers[0]
        whole = {"start_level": start_level, "seed": seed, "sample_rate": sample_rate or None}
        settings: dict[str, Any] = {name: None if value is None else int(value) for name, value in whole.items()}
        settings |= {"sampler": sampler, "background": {True: "keep", False: "drop", None: None}[keep_background]}
        if sampler == "fast":
            settings |= {"intonation": intonation, "pitch_shift": pitch_shift or 0}
            idle = {"bnf": not bnf}
        else:
            settings["bnf"] = bnf if len(service.model.capabilities.bnf) > 1 else None
            idle = {"pitch_shift": bool(pitch_shift), "intonation": intonation == "exact"}
        notices = [f"{name} has no effect with the {sampler} sampler." for name, given in idle.items() if given]
        try:
            voice, of_voice = service.voice(reference, agreed) if reference else (speaker, [])
            result, of_result = service.convert(recording, voice, progress, **settings)
        except VoiceGradError as error:  # Gradio shows the text as HTML
            raise gr.Error(
                html.escape(str(error), quote=False), title="That didn't work", print_exception=False
            ) from error
        for notice in notices + of_voice + of_result:
            gr.Warning(html.escape(notice, quote=False), duration=20)
        steps = journey(result) if result.steps else []
        result.save(path := service.new_file("converted.wav"))  # Gradio would scale an array up to full level
        gallery = gr.Gallery(steps, visible=bool(steps), selected_index=0 if steps else None)
        return str(path), picture(result.source_mel), picture(result.mel), gallery, recording


def add_route(service: Service, model_queue: dict[str, Any]) -> None:
    """Gradio describes a route by its components, so it has some, though the page shows none."""
    model = service.model
    unseen: dict[str, Any] = {"visible": False}
    inputs = [
        gr.Audio(type="filepath", label="Speech", **unseen),
        gr.Dropdown(model.speakers, value=model.speakers[0], label="Voice", **unseen),
        gr.Radio(model.samplers, value=model.samplers[0], label="Sampler", **unseen),
        gr.Number(None, label="Start level L′ (by default, the sampler's)", precision=0, **unseen),
        gr.Checkbox(True, label="BNF", **unseen),
        gr.Number(0, label="Seed", precision=0, **unseen),
        gr.Radio(["source", "target", "exact"], label="Intonation (none keeps a song in key)", **unseen),
        gr.Slider(-12, 12, 0, label="Pitch shift", **unseen),
        gr.Number(None, label="Sample rate (by default, the source's)", precision=0, **unseen),
        gr.File(label="A clip or a .voice file, in place of the voice", **unseen),
        gr.Checkbox(False, label="That voice is mine, or its owner agreed", **unseen),
        gr.Radio([True, False], label="Keep the background (by default, a video's only)", **unseen),
    ]
    outputs = [
        gr.Audio(label="Result", **unseen),
        *(gr.Image(label=f"The {whose}'s spectrogram", format="png", **unseen) for whose in ("source", "result")),
        gr.Gallery(label="Step by step", **unseen),
        gr.Audio(label="Source", **unseen),
    ]
    gr.Button(**unseen).click(Api(service).convert, inputs, outputs, api_name="convert", **model_queue)
