"""The page's layout, and the server."""

import copy
import os
import shutil
from contextlib import nullcontext
from typing import Any

import gradio as gr

from .. import VoiceGrad
from ..audio.mel import SAMPLE_RATE
from ..support.text import markdown
from .device import device_note
from .live.server import LiveServer
from .live.tab import live_controls
from .service import EXAMPLES, KEPT_MINUTES, MAX_MEGABYTES, MAX_SECONDS, Service
from .storage import open_storage
from .zerogpu import is_zerogpu

_SAMPLERS = {"fast": "Fast", "dpm": "Reverse diffusion (dpm)", "dsm": "Langevin dynamics (dsm)"}
_LEVELS = {  # the highest L′, the default, and a line of help
    "fast": (20, 20, "How much noise hides the source. Lower keeps more of the original voice."),
    "dpm": (20, 11, "The noise level to start from. Higher changes the voice more."),
    "dsm": (21, 4, "The noise level to start from. Lower changes the voice more, and takes longer."),
}
_SWEEP_SECONDS = 30
_PRIVATE: dict[str, Any] = {"api_visibility": "private", "api_name": "page"}
_CSS = """
.gradio-container { max-width: 1000px !important; width: 100% !important; margin: 0 auto; }
#before:has(.empty), #after:has(.empty) { display: none; }
#fine-print p { font-size: var(--text-sm); }
@media (max-width: 600px) { .gradio-container .app { padding-inline: 12px !important; } }
"""


def _level_slider(sampler: str) -> dict[str, Any]:
    highest, default, help_line = _LEVELS[sampler]
    return {"minimum": 1, "maximum": highest, "value": default, "step": 1, "info": help_line}


def _spectrogram(label: str, elem_id: str) -> gr.Image:
    return gr.Image(label=label, show_label=False, interactive=False, buttons=[], format="png", elem_id=elem_id)


def _do_without_ffprobe() -> None:
    """Where Gradio finds ffmpeg, it runs ffprobe on every sound that it sends, and fails if that is missing."""
    if shutil.which("ffmpeg") and not shutil.which("ffprobe"):
        gr.processing_utils.audio_is_playable = lambda audio_filepath: True


def _own_voice() -> list[Any]:
    """A clip to learn a voice from, and its owner's consent."""
    with gr.Accordion("Your own voice", open=False, elem_id="own-voice"):
        clip = gr.Audio(
            sources=["microphone", "upload"],
            type="filepath",
            label="About 10 s of talk, used in place of the voice above",
            buttons=[],
            elem_id="reference",
        )
        agreed = gr.Checkbox(label="This voice is mine, or its owner agreed", elem_id="agreed")
    clip.change(lambda: False, None, agreed, show_progress="hidden", **_PRIVATE)  # consent is for one clip
    return [clip, agreed]


def _voices(model: VoiceGrad) -> list[tuple[str, str]]:
    return [(f"{id}: {words}" if words else id, id) for id, words in model.descriptions.items()]


def _recording_controls(page: gr.Blocks, service: Service, own_voices: bool) -> None:
    model = service.model
    first, default = model.speakers[0], model.samplers[0]
    with gr.Row():
        with gr.Column():
            recording = gr.Audio(
                sources=["microphone", "upload"],
                type="filepath",
                label=f"1. Your speech, up to {MAX_SECONDS} s",
                buttons=[],
                elem_id="recording",
            )
            # The audio box accepts only what the browser calls audio.
            video = gr.UploadButton("Use a video's sound", size="sm", elem_id="video")
            examples = gr.Dataset(
                components=[gr.Textbox(visible=False, render=False)],
                samples=[[label] for label in EXAMPLES],
                type="index",
                label="No microphone? Try a synthetic speaker",
                elem_id="examples",
            )
        with gr.Column():
            speaker = gr.Dropdown(_voices(model), value=first, label="2. Voice", filterable=False, elem_id="voice")
            preview = gr.Audio(label="Preview of this voice", interactive=False, buttons=[], elem_id="preview")
            own = _own_voice() if own_voices and model.capabilities.learns_voices else []
    button = gr.Button("3. Convert", variant="primary", size="lg", elem_id="convert")
    with gr.Row():
        with gr.Column():
            source = gr.Audio(label="Source", interactive=False, buttons=[], elem_id="source")
            before = _spectrogram("The source's spectrogram", "before")
        with gr.Column():
            result = gr.Audio(label="Result", interactive=False, autoplay=True, buttons=["download"], elem_id="result")
            after = _spectrogram("The result's spectrogram", "after")
    steps = gr.Gallery(label="Step by step", visible=False, preview=True, height=300, buttons=[], elem_id="steps")

    with gr.Accordion("Advanced", open=False):
        sampler = gr.Radio(
            [(_SAMPLERS[name], name) for name in model.samplers],
            value=default,
            label="Sampler",
            info="Fast sounds best. The other two are the paper's, and show the spectrogram change step by step.",
        )
        level = gr.Slider(label="Start level L′", elem_id="level", **_level_slider(default))
        bnf = gr.Checkbox(
            True,
            label="BNF",
            info="Tell the network what is being said. Without it, words may change. Fast always does.",
            interactive=False,
        )
        seed = gr.Number(0, label="Seed", precision=0, info="The same seed gives the same audio.")
        intonation = gr.Radio(
            [("Keep mine", "source"), ("As the voice would", "target"), ("My exact notes", "exact")],
            value="source",
            label="Intonation",
            info="Whose melody the sentence has. Exact notes are for singing.",
            visible=default == "fast",
        )
        shift = gr.Slider(-12, 12, 0, step=0.5, label="Pitch shift", info="In semitones.", visible=default == "fast")

    def follow(name: str) -> list[Any]:
        fast = name == "fast"
        choice = gr.update(interactive=not fast and len(model.capabilities.bnf) > 1, value=True)
        return [gr.update(**_level_slider(name)), choice, gr.update(visible=fast), gr.update(visible=fast)]

    inputs = [recording, speaker, sampler, level, bnf, seed, intonation, shift, gr.State(service.best_rate), *own]
    outputs = [result, before, after, steps, source]
    # Two at once let a short request pass a long one; more would only share the same cores.
    work: dict[str, Any] = {"concurrency_id": "model", "concurrency_limit": 2, "show_progress_on": [result]}
    page.load(service.preview, speaker, preview, show_progress="hidden", **_PRIVATE)
    speaker.change(service.preview, speaker, preview, show_progress="hidden", **_PRIVATE)
    video.upload(service.sound_of, video, recording, **_PRIVATE)
    sampler.change(follow, sampler, [level, bnf, intonation, shift], show_progress="hidden", **_PRIVATE)
    button.click(service.convert, inputs, outputs, **_PRIVATE, **work)
    examples.click(service.example, examples, recording, show_progress="hidden", **_PRIVATE).success(
        service.convert, inputs, outputs, **_PRIVATE, **work
    )
    # The route has a level of its own, with no default, so that a caller who names a sampler gets that sampler's.
    any_level = gr.Number(None, label="Start level L′", precision=0, visible=False)
    rate = gr.Number(SAMPLE_RATE, label="Sample rate", precision=0, visible=False)
    route = [recording, speaker, sampler, any_level, bnf, seed, intonation, shift, rate]
    gr.Button(visible=False).click(service.convert, route, outputs, api_name="convert", **work)


def build(model: VoiceGrad, own_voices: bool = True, live: bool = False) -> gr.Blocks:
    note = device_note(next(model.parameters()).device)
    print(note, flush=True)
    _do_without_ffprobe()
    service = Service(model, open_storage(KEPT_MINUTES * 60, _SWEEP_SECONDS))
    with gr.Blocks(title="VoiceGrad", analytics_enabled=False) as page:
        gr.Markdown("# VoiceGrad\nSay a sentence, pick a voice, and hear your own words in it.")
        with gr.Tab("A recording") if live else nullcontext():
            _recording_controls(page, service, own_voices)
        if live:
            with gr.Tab("Live"):
                live_controls(_voices(model))
        gr.Markdown(
            "Convert only speech that you have the right to use, and don't pass the result off as a real person's. "
            f"Saved audio is tagged as converted. Files may be up to {MAX_MEGABYTES} MB. "
            f"Recordings, voices and results are deleted within {KEPT_MINUTES} minutes. {markdown(note)}",
            elem_id="fine-print",
        )
    return page.queue(max_size=64)


def serve(
    model: str | None, host: str | None = None, port: int | None = None, device: str = "auto", own_voices: bool = True
) -> None:
    """Load a model, warm it, and serve the page until stopped."""
    own_voices = own_voices and os.environ.get("VOICEGRAD_OWN_VOICES", "on").lower() not in ("off", "0", "false", "no")
    theme = gr.themes.Default(primary_hue="indigo", font=["system-ui", "sans-serif"], font_mono=["monospace"])
    loaded, routes = VoiceGrad.from_pretrained(model, device="cpu" if is_zerogpu() else device), []
    if loaded.capabilities.streams:
        # On ZeroGPU the model is about to move to a GPU that exists only inside its calls.
        live = LiveServer(copy.deepcopy(loaded) if is_zerogpu() else loaded)
        routes = [live.route] if live.capacity else []
    build(loaded, own_voices, live=bool(routes)).launch(
        app_kwargs={"routes": routes},
        server_name=host,
        server_port=port,
        share=False,
        max_file_size=f"{MAX_MEGABYTES}mb",
        ssr_mode=False,
        enable_monitoring=False,
        run_history=False,
        footer_links=["api", "gradio"],
        theme=theme.set(body_text_color_subdued="*neutral_500", body_text_color_subdued_dark="*neutral_400"),
        css=_CSS,
    )
