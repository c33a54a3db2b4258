"""Building the demo for a model, and serving it."""

import os
import shutil
import signal
import threading
import time
from contextlib import suppress
from typing import Any

import gradio as gr
import torch
from starlette.responses import FileResponse
from starlette.routing import BaseRoute, Mount, Route

from .. import VoiceGrad
from ..hub.locating import CARD_FILE, hub_id, locate
from .api import add_route
from .http import http_api
from .live import LivePage
from .page import CSS, add_page
from .service import Limits, Service
from .storage import KEPT_MINUTES, SWEEP_SECONDS, open_storage
from .workload import AT_ONCE, MOST_WAITING
from .zerogpu import is_zerogpu


def device_note(device: torch.device) -> str:
    """For the log and the page. PyTorch falls back to the CPU silently, while a Space's GPU is still paid for."""
    if is_zerogpu():
        return "Conversions run on ZeroGPU."
    if device.type == "cuda":
        return f"Conversions run on the GPU, {torch.cuda.get_device_name(device)}."
    if device.type != "cpu":
        return f"Conversions run on {device.type.upper()}."
    accelerator = os.environ.get("ACCELERATOR", "none") if os.environ.get("SPACE_ID") else "none"
    if accelerator.startswith(("none", "cpu")):
        return "Conversions run on the CPU."
    return f"Conversions run on the CPU: PyTorch {torch.__version__} is not using this Space's {accelerator}."


_CARD = "voicegrad/model-card"


class Demo(gr.Blocks):
    """Blocks whose `launch` has the demo's limits, and ends its work cleanly."""

    def __init__(self, service: Service, routes: list[BaseRoute]) -> None:
        super().__init__(title="VoiceGrad", analytics_enabled=False, fill_width=True)
        self.service, self.extra_routes = service, routes

    async def preprocess_data(self, block_fn: Any, inputs: list[Any], *more: Any, **options: Any) -> Any:
        """A plain HTTP call may leave off its last values, as the documented one with curl does."""
        defaults = [getattr(component, "value", None) for component in block_fn.inputs[len(inputs) :]]
        return await super().preprocess_data(block_fn, [*inputs, *defaults], *more, **options)

    def launch(self, **options: Any) -> Any:  # type: ignore[override]
        """Serve until Ctrl-C or SIGTERM. `options` are those of `gr.Blocks.launch`."""
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # stop as for Ctrl-C, so that files are deleted
        theme = gr.themes.Default(primary_hue="indigo", font=["system-ui", "sans-serif"], font_mono=["monospace"])
        ours: dict[str, Any] = {
            "app_kwargs": {"routes": self.extra_routes},
            "share": False,
            "max_file_size": int(self.service.limits.megabytes * 2**20),
            "ssr_mode": False,
            "enable_monitoring": False,
            "run_history": False,
            "footer_links": ["api", "gradio"],
            "theme": theme.set(body_text_color_subdued="*neutral_600", body_text_color_subdued_dark="*neutral_400"),
            "css": CSS,
        }
        launched = super().launch(**{**ours, **options, "prevent_thread_lock": True})
        if self.is_running and not options.get("prevent_thread_lock"):  # a reload does not launch again
            with suppress(KeyboardInterrupt):
                while self.is_running:
                    time.sleep(0.1)
            self.service.workload.stop()
            self.close(verbose=False)
        return launched


def _is_on(variable: str) -> bool:
    return os.environ.get(variable, "on").lower() not in ("off", "0", "false", "no")


def _do_without_ffprobe() -> None:
    """Where Gradio finds ffmpeg, it runs ffprobe on every file that it plays, and fails if that is missing."""
    if shutil.which("ffmpeg") and not shutil.which("ffprobe"):
        gr.processing_utils.ffmpeg_installed = lambda: False


def build(model: str | None, device: str = "auto", own_voices: bool = True, limits: Limits | None = None) -> Demo:
    """Load a model from a folder or a Hub id, warm it, and lay out the page and the API around it."""
    loaded = VoiceGrad.from_pretrained(model, device="cpu" if is_zerogpu() else device)
    print(note := device_note(next(loaded.parameters()).device), flush=True)
    _do_without_ffprobe()
    folder = open_storage(KEPT_MINUTES * 60, SWEEP_SECONDS)
    service = Service(loaded, folder, limits, own_voices and _is_on("VOICEGRAD_OWN_VOICES"))
    live = LivePage(locate(model)) if loaded.capabilities.streams and _is_on("VOICEGRAD_LIVE") else None
    routes: list[BaseRoute] = [Mount("/v1", http_api(service)), *([live.route] if live else [])]
    model_url = f"https://huggingface.co/{repository}" if (repository := hub_id(model)) else None
    if model is None:  # the bundled one is not on the Hub
        model_url, card = _CARD, locate(None) / CARD_FILE
        routes.append(Route(f"/{_CARD}", lambda request: FileResponse(card, media_type="text/plain")))
    model_queue = {"concurrency_id": "model", "concurrency_limit": AT_ONCE}
    with (demo := Demo(service, routes)):
        add_route(service, model_queue)  # first, so that it gets its name
        add_page(demo, service, live, model_url, note, model_queue)
    demo.queue(max_size=MOST_WAITING)
    return demo
