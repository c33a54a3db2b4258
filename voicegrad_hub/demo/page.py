"""The page: Gradio's components, and the events that join them. What the events do is in `actions.py`."""

import html
from collections.abc import Iterator
from concurrent.futures import wait
from typing import Any, NamedTuple

import gradio as gr
from gradio.route_utils import get_root_url

from .. import VoiceGradError, examples, web
from . import actions
from .actions import OWN, OwnVoice
from .live import LivePage, frame
from .samplers import described
from .service import Service
from .storage import KEPT_MINUTES

CSS = """
.gradio-container { max-width: 1280px !important; margin: 0 auto; }
.html-container p { overflow-wrap: anywhere; }
.html-container a { padding: 0 !important; }
.refusal { color: var(--error-text-color) !important; font-weight: 600; }
#steps .thumbnail-item { aspect-ratio: 3; }
#live-page { width: 100%; height: 860px; border: 0; }
"""
_PAPER = "VoiceGrad: Non-Parallel Any-to-Many Voice Conversion with Annealed Langevin Dynamics"
_EXAMPLES = {"A woman: “The morning train…”": examples.WOMAN, "A man: “Please bring a warm coat…”": examples.MAN}
_INTONATIONS = [
    ("Yours, with songs in key", "auto"),
    ("Yours, in the voice's range", "source"),
    ("Your exact notes", "exact"),
    ("The voice's own", "target"),
]
_BACKGROUNDS = [("Keep a video's", "auto"), ("Keep", "keep"), ("Drop", "drop")]
_RECORDER: dict[str, Any] = {"type": "filepath", "buttons": ["download"]}  # no button shares a visitor's real voice
_PRIVATE: dict[str, Any] = {"api_visibility": "private"}
_INSTANT: dict[str, Any] = {**_PRIVATE, "show_progress": "hidden"}
_LATEST: dict[str, Any] = {**_INSTANT, "trigger_mode": "always_last"}  # a change during the work is not dropped
_SHOW_OUTCOME = """() => (document.querySelector("#refusal p") ?? document.querySelector("#caption"))
    .scrollIntoView({ block: "nearest" })"""  # on a phone it is a screen or two below Convert


def _text(*lines: str, refusal: bool = False) -> str:
    """HTML in which names and messages stay text."""
    kind = 'class="refusal" role="alert"' if refusal else 'role="status"'
    return "".join(f"<p {kind}>{html.escape(line)}</p>" for line in lines)


def _head(model_url: str | None) -> None:
    model = f' About <a href="{html.escape(model_url)}" target="_blank">this model</a>.' if model_url else ""
    gr.HTML(
        "<h1>VoiceGrad</h1><p>Hear your own words in another voice. The paper is "
        f'<a href="https://arxiv.org/abs/2010.02977" target="_blank">{_PAPER}</a>, by Kameoka, Kaneko, Tanaka, Hojo '
        f"and Seki.{model}</p>",
        padding=False,
    )


class _Speech(NamedTuple):
    audio: gr.Audio
    convert_audio: gr.Button
    example: Any  # the event of choosing one
    video: gr.Video
    convert_video: gr.Button


def _speech() -> _Speech:
    with gr.Tab("Audio", id="audio"):
        audio = gr.Audio(label="Your speech", sources=["microphone", "upload"], elem_id="speech", **_RECORDER)
        convert_audio = gr.Button("Convert", variant="primary", elem_id="convert")
        gr.set_static_paths(list(_EXAMPLES.values()))  # copies in the cache would be deleted with the visitors' files
        offered = gr.Examples(
            [[str(file)] for file in _EXAMPLES.values()],
            audio,
            example_labels=list(_EXAMPLES),
            cache_examples=False,
            **_PRIVATE,
        )
    with gr.Tab("Video", id="video"):
        video = gr.Video(label="Your video", sources=["upload"], height=240, buttons=[], elem_id="video")
        convert_video = gr.Button("Convert", variant="primary", elem_id="convert-video")
    return _Speech(audio, convert_audio, offered.load_input_event, video, convert_video)


class _Voices:
    """The list of voices, a sample of the chosen one, and the visitor's own."""

    def __init__(self, page: gr.Blocks, service: Service, model_queue: dict[str, Any]) -> None:
        self.service = service
        self.offered = [(actions.voice_label(*voice), voice[0]) for voice in service.model.descriptions.items()]
        self.choice = gr.Dropdown(self.offered, label="Voice", filterable=False, elem_id="voice")
        self.own = gr.State(None)
        # A player reads `autoplay` only when it is made, so a new voice, which speaks at once, has its own.
        self.players = [
            gr.Audio(label="Hear this voice", buttons=[], elem_id="sample"),
            gr.Audio(label="Hear this voice", buttons=[], autoplay=True, visible=False, elem_id="new-sample"),
        ]
        changes = [page.load, self.choice.input, self.own.change]
        gr.on(changes, self.sample, [self.choice, self.own], self.players, trigger_mode="always_last", **_PRIVATE)
        if service.own_voices:
            self._add_own(model_queue)

    def sample(self, choice: str | int, own: OwnVoice | None) -> list[Any]:
        try:
            file = str(self.service.sample(actions.chosen_voice(self.service, choice, own)[0]))
        except VoiceGradError:  # their own has expired, which converting will tell them
            file = None
        is_new = bool(choice == OWN and own and not own.clip)
        return [gr.update(value=file if shown else None, visible=shown) for shown in (not is_new, is_new)]

    def _add_own(self, model_queue: dict[str, Any]) -> None:
        can = self.service.model.capabilities
        new = gr.Button("Make a new voice", size="md", visible=can.makes_voices, elem_id="new-voice")
        with gr.Tab("Bring a voice", id="file"):
            file = gr.File(label="Ten seconds of one person, or a .voice file", height=150, elem_id="own-file")
        with gr.Tab("Record yours", id="microphone"):
            spoken = gr.Audio(label="Speak for ten seconds", sources=["microphone"], elem_id="own-mic", **_RECORDER)
        agreed = gr.Checkbox(label="That voice is mine, or its owner agreed", container=False, elem_id="agreed")
        self.message = gr.HTML(padding=False, elem_id="own-message")
        self.download = gr.DownloadButton("Download this voice", visible=False, size="md", elem_id="own-download")
        clip, outputs = gr.State(None), [self.own, self.choice, self.download, self.message]
        asked = [clip, agreed]
        for source in (file, spoken):  # consent is for one clip, so it is asked for again when that clip goes
            source.change(lambda new, old, ok: (new, ok and not old), [source, *asked], asked, **_INSTANT)
        inputs = [clip, agreed, self.own, self.choice]
        gr.on([clip.change, agreed.change], self.learn, inputs, outputs, **_LATEST, **model_queue)
        new.click(self.make, None, outputs, **_PRIVATE, show_progress_on=self.players, **model_queue)

    def make(self) -> tuple[Any, ...]:
        """A voice that belongs to nobody takes the place of the visitor's own, and speaks at once."""
        own = OwnVoice(None, self.service.new_voice())
        choices = gr.Dropdown([(own.label, OWN), *self.offered], value=OWN)
        return own, choices, gr.DownloadButton(value=own.file, visible=True), ""

    def learn(self, clip: str | None, agreed: bool, own: OwnVoice | None, choice: str | int) -> Iterator[Any]:
        """A voice is in the list only while its clip and its consent are there."""
        if own and (own.clip == clip and agreed if own.clip else not clip):
            yield gr.skip()
            return
        fallback = gr.Dropdown(self.offered, value=self.offered[0][1] if choice == OWN else choice)
        yield None, fallback, gr.DownloadButton(visible=False), _text("Learning the voice…") * bool(clip and agreed)
        if not clip:
            return
        try:
            own, notices = actions.learn(self.service, clip, agreed)
        except VoiceGradError as error:
            yield {self.message: _text(str(error), refusal=True)}
            return
        choices = gr.Dropdown([(own.label, OWN), *self.offered], value=OWN)
        yield own, choices, gr.DownloadButton(value=own.file, visible=True), _text(*notices)


class _Settings:
    """The sampler, and the settings that it takes."""

    def __init__(self, service: Service) -> None:
        can = service.model.capabilities
        self.samplers = described(can)
        with gr.Row():
            choices = [(sampler.label, name) for name, sampler in self.samplers.items()]
            first = self.shown(can.samplers[0])
            sampler = gr.Radio(choices, value=can.samplers[0], label="Sampler", elem_id="sampler", **first[0])
            level = gr.Slider(1, step=1, label="Start level L′", buttons=[], elem_id="level", **first[1])
        with gr.Accordion("More settings", open=False), gr.Row():
            bnf = gr.Checkbox(True, label="Tell the network the words (BNF)", elem_id="bnf", **first[2])
            melody = gr.Dropdown(_INTONATIONS, label="Melody", filterable=False, **first[3])
            shift = gr.Slider(-12, 12, 0, step=1, label="Pitch shift, in semitones", elem_id="shift", **first[3])
            formants = gr.Slider(-4, 4, 0, step=0.5, label="Formant shift: larger to smaller", elem_id="formants")
            background = gr.Radio(_BACKGROUNDS, value="auto", label="Music and noise", visible=can.separates)
            seed = gr.Number(0, label="Seed", precision=0, minimum=0)
        self.inputs = [sampler, level, bnf, melody, shift, formants, background, seed]
        sampler.change(self.update, sampler, self.inputs[:5], **_LATEST)

    def shown(self, name: str) -> list[dict[str, Any]]:
        """The options of the sampler's own control, of L′, of BNF, and of the two that only `fast` has."""
        sampler = self.samplers[name]
        return [
            {"info": sampler.about},
            {"maximum": sampler.highest_level, "value": sampler.default_level, "info": sampler.about_level},
            {"info": sampler.about_bnf, "visible": bool(sampler.about_bnf)},
            {"visible": name == "fast"},
        ]

    def update(self, name: str) -> list[Any]:
        shown = self.shown(name)
        return [gr.update(**options) for options in (*shown, shown[-1])]

    def of(self, values: dict[Any, Any]) -> dict[str, Any]:
        """`convert`'s settings, from each component's value."""
        name, level, bnf, melody, shift, formants, background, seed = (values[each] for each in self.inputs)
        settings = {"sampler": name, "start_level": int(level), "formant_shift": formants, "seed": seed or 0}
        settings["background"] = None if background == "auto" else background
        if name == "fast":
            return {**settings, "intonation": None if melody == "auto" else melody, "pitch_shift": shift}
        return {**settings, "bnf": bnf if self.samplers[name].about_bnf else None}


def _add_converter(page: gr.Blocks, service: Service, model_queue: dict[str, Any]) -> _Voices:
    with gr.Row():
        with gr.Column():
            speech = _speech()
            refusal = gr.HTML(padding=False, elem_id="refusal")
        with gr.Column():
            voices = _Voices(page, service, model_queue)
        with gr.Column():
            audio = gr.Audio(label="Result", autoplay=True, buttons=["download"], elem_id="result")
            video = gr.Video(label="Result", autoplay=True, buttons=["download"], visible=False, elem_id="result-video")
            caption = gr.HTML(padding=False, elem_id="caption")
    settings = _Settings(service)
    grid: dict[str, Any] = {"format": "jpeg", "columns": 3, "height": "auto", "object_fit": "fill", "buttons": []}
    steps = gr.Gallery(label="The spectrogram, step by step", visible=False, elem_id="steps", **grid)

    def converts(source: gr.Audio | gr.Video, event: Any) -> None:
        def convert(values: dict[Any, Any], progress: gr.Progress = gr.Progress()) -> dict[Any, Any]:  # noqa: B008
            try:
                given = values[source], values[voices.choice], values[voices.own]
                outcome = actions.convert(service, *given, progress, **settings.of(values))
            except VoiceGradError as error:  # a gr.Error would cover the last result
                return {refusal: _text(str(error), refusal=True)}
            shown, hidden = (audio, video) if outcome.file.suffix == ".wav" else (video, audio)
            return {
                shown: gr.update(value=str(outcome.file), visible=True),
                hidden: gr.update(value=None, visible=False),
                caption: _text(outcome.caption, *outcome.notices),
                steps: gr.Gallery(outcome.steps, visible=True),
                refusal: "",
            }

        inputs, outputs = {source, voices.choice, voices.own, *settings.inputs}, [audio, video, caption, steps, refusal]
        event(convert, inputs, outputs, show_progress_on=[audio, video], **_PRIVATE, **model_queue).then(
            None, js=_SHOW_OUTCOME, **_INSTANT
        )

    converts(speech.audio, speech.convert_audio.click)
    converts(speech.audio, speech.example.then)
    converts(speech.video, speech.convert_video.click)
    causes = [speech.audio.change, speech.video.change, voices.choice.change]
    gr.on(causes, lambda: "", None, refusal, **_INSTANT)
    return voices


def _add_live(page: gr.Blocks, service: Service, live: LivePage, voices: _Voices, converter: gr.Tab) -> None:
    with gr.Tab("Live", id="live") as tab:
        holder = gr.HTML(padding=False, elem_id="live")

    def show(choice: str | int, own: OwnVoice | None, request: gr.Request) -> Iterator[str]:
        if not live.ready.done():
            yield _text("The server is preparing the model for your browser. That takes a minute or two, once.")
        while not live.ready.done():
            wait([live.ready], timeout=1)
            yield gr.skip()
        if not live.ready.result():
            yield _text("Live conversion is unavailable on this server. Recordings still work.", refusal=True)
            return
        theirs, trouble = None, ""
        try:
            theirs = own and (own.label, service.for_the_browser(actions.chosen_voice(service, OWN, own)[0]))
        except VoiceGradError as error:
            trouble = _text(str(error), refusal=True)
        root = get_root_url(request.request, "/gradio_api/queue/join", page.root_path)  # type: ignore[arg-type]
        yield trouble + frame(root, choice if isinstance(choice, str) else None, theirs)

    showing = tab.select(show, [voices.choice, voices.own], holder, concurrency_limit=None, **_INSTANT)
    converter.select(None, None, holder, js="() => ''", cancels=showing, **_INSTANT)  # which closes the microphone


def add_page(
    page: gr.Blocks,
    service: Service,
    live: LivePage | None,
    model_url: str | None,
    device_note: str,
    model_queue: dict[str, Any],
) -> None:
    """`model_queue` are the options of the events that use the model."""
    _head(model_url)
    with gr.Tab("A recording", id="recording") as converter:
        voices = _add_converter(page, service, model_queue)
    if live:
        _add_live(page, service, live, voices, converter)
    gr.Markdown(
        f"{web.FAIR_USE} Conversion is not anonymisation. Files may be up to {service.limits.megabytes:g} MB, and "
        f"their first {service.limits.seconds:g} seconds are converted. The server deletes recordings, voices and "
        f"results within {KEPT_MINUTES} minutes. {device_note}"
    )
