"""The demo's server. The page itself is in `browser/`.

Gradio's own recorder, dropdown and players lose a visitor's work when anything goes wrong, so the page is one HTML
component with a script of its own. Gradio serves it, and has the uploads, the queue and the API.
"""

import copy
import json
import os
import re
import shutil
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import gradio as gr
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from .. import VoiceGrad, web
from .api import add_route
from .device import device_note
from .jobs import EXAMPLES, add_jobs
from .live import PATH, LiveServer
from .samplers import described
from .service import Limits, Service
from .storage import open_storage
from .zerogpu import is_zerogpu

KEPT_MINUTES = 15
_SWEEP_SECONDS = 30
_BROWSER, _SCRIPTS = Path(__file__).with_name("browser"), "/voicegrad"
_CSS = """
.gradio-container { max-width: 1000px !important; width: 100% !important; margin: 0 auto; }
@media (max-width: 600px) { .gradio-container .app { padding-inline: 10px !important; } }
.gradio-container .html-container { padding: 0 !important; }
"""


class _Blocks(gr.Blocks):
    async def preprocess_data(self, block_fn: Any, inputs: list[Any], *more: Any, **options: Any) -> Any:
        """A plain HTTP call may leave off its last values, so that a route can gain arguments."""
        defaults = [getattr(component, "value", None) for component in block_fn.inputs[len(inputs) :]]
        return await super().preprocess_data(block_fn, [*inputs, *defaults], *more, **options)


def _script(request: Request) -> Response:
    files = {file.name: file for folder in (web.FOLDER, _BROWSER) for file in folder.glob("*.js")}
    if not (file := files.get(request.path_params["name"])):
        return Response(status_code=404)
    return Response(file.read_bytes(), media_type="text/javascript", headers={"Cache-Control": "no-cache"})


def _do_without_ffprobe() -> None:
    """Where Gradio finds ffmpeg, it runs ffprobe on every sound that it sends, and fails if that is missing."""
    if shutil.which("ffmpeg") and not shutil.which("ffprobe"):
        gr.processing_utils.audio_is_playable = lambda audio_filepath: True


def _build(service: Service, note: str, live: bool) -> gr.Blocks:
    model, limits = service.model, service.limits
    # Two at once let a short request pass a long one; more would only share the same cores.
    model_queue = {"concurrency_id": "model", "concurrency_limit": 2}
    layout = (_BROWSER / "page.html").read_text("utf-8")
    if not service.own_voices:
        layout = re.sub(r"(?s)<!-- own -->.*<!-- /own -->", "", layout)
    with _Blocks(title="VoiceGrad", analytics_enabled=False) as page:
        add_route(service, model_queue)
        given = {
            **limits._asdict(),
            "scripts": _SCRIPTS,
            "jobs": add_jobs(page, service, model_queue),
            "live": PATH * live,
            "voices": list(model.descriptions.items()),
            "samplers": described(model.capabilities),
            "separates": model.capabilities.separates,
            "examples": list(EXAMPLES),
            "fine_print": f"{web.FAIR_USE} Conversion is not anonymisation. "
            f"Files may be up to {limits.megabytes:g} MB. "
            f"The server deletes recordings, voices and results within {KEPT_MINUTES} minutes. {note}",
        }
        # Voices' names reach the script as JSON, and the page as text.
        table = json.dumps(given).replace("<", "\\u003c")
        script = f"const given = {table};\n{(_BROWSER / 'boot.js').read_text('utf-8')}"
        gr.HTML(html_template=layout, js_on_load=script, apply_default_css=False, padding=False)
    return page.queue(max_size=64)


def serve(
    model: str | None,
    host: str | None = None,
    port: int | None = None,
    device: str = "auto",
    own_voices: bool = True,
    limits: Limits | None = None,
) -> None:
    """Load a model, warm it, and serve the page until stopped."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as for Ctrl-C, so that files are deleted
    own_voices = own_voices and os.environ.get("VOICEGRAD_OWN_VOICES", "on").lower() not in ("off", "0", "false", "no")
    loaded = VoiceGrad.from_pretrained(model, device="cpu" if is_zerogpu() else device)
    folder, live = open_storage(KEPT_MINUTES * 60, _SWEEP_SECONDS), None
    routes: list[BaseRoute] = [Route(_SCRIPTS + "/{name}", _script)]
    if loaded.capabilities.streams:
        # On ZeroGPU the model is about to move to a GPU that exists only inside its calls.
        live = LiveServer(copy.deepcopy(loaded) if is_zerogpu() else loaded, folder if own_voices else None)
        routes += [live.route] if live.capacity else []
    print(note := device_note(next(loaded.parameters()).device), flush=True)
    _do_without_ffprobe()
    service = Service(loaded, folder, limits, own_voices)
    page = _build(service, note, bool(live and live.capacity))
    theme = gr.themes.Default(primary_hue="indigo", font=["system-ui", "sans-serif"], font_mono=["monospace"])
    with suppress(KeyboardInterrupt):
        page.launch(
            app_kwargs={"routes": routes},
            server_name=host,
            server_port=port,
            share=False,
            prevent_thread_lock=True,
            max_file_size=int(service.limits.megabytes * 2**20),
            ssr_mode=False,
            enable_monitoring=False,
            run_history=False,
            footer_links=["api", "gradio"],
            theme=theme.set(body_text_color_subdued="*neutral_600", body_text_color_subdued_dark="*neutral_400"),
            css=_CSS + (_BROWSER / "page.css").read_text("utf-8"),
        )
        while page.is_running:
            time.sleep(0.1)
    service.workload.stop()
    page.close(verbose=False)
