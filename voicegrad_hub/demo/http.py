"""`/v1`: a conversion in one HTTP request, for programs. `/v1/docs` describes it."""

import asyncio
import json
import shutil
import tempfile
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from io import BytesIO
from pathlib import Path
from typing import Annotated, Any, Literal

import gradio as gr
from fastapi import FastAPI, Form, HTTPException, Request, Response, UploadFile
from fastapi.responses import JSONResponse
from gradio.context import LocalContext
from pydantic import BaseModel, ConfigDict, Field, Json

from .. import VoiceGradError, __version__
from .service import OverLimit, Service, calling
from .workload import AT_ONCE, MOST_WAITING, Unavailable

_MEDIA_TYPES = {
    "wav": "audio/wav",
    "flac": "audio/flac",
    "ogg": "audio/ogg",
    "opus": "audio/ogg",
    "mp3": "audio/mpeg",
    "m4a": "audio/mp4",
    "webm": "video/webm",
    "mp4": "video/mp4",
    "mov": "video/quicktime",
    "mkv": "video/x-matroska",
}
_REFUSALS: dict[int | str, dict[str, object]] = {
    400: {"description": "The recording, the voice or a setting is refused. `detail` says why."},
    413: {"description": "A file is over the server's limit of size or length."},
    503: {"description": "The server is busy or stopping. Try again later."},
}


class Order(BaseModel):
    """The settings are those of `VoiceGrad.convert`, with its defaults."""

    model_config = ConfigDict(extra="forbid")

    audio: UploadFile = Field(description="A sound or video file")
    speaker: str | None = Field(None, description="An id from /v1/voices")
    reference: UploadFile | None = Field(None, description="A clip or a .voice file, in place of `speaker`")
    agreed: bool = Field(
        False, description="That the reference is your voice, or that its owner agreed. A new voice's file needs none."
    )
    format: str = Field("wav", description=f"One of {', '.join(_MEDIA_TYPES)}")
    background: Literal["keep", "drop"] | None = None
    between: Json[Any] | None = Field(None, description="As JSON: [[2, 8], [25, 30]]")
    sampler: str | None = None
    start_level: int | None = None
    bnf: bool | None = None
    steps: int | None = Field(None, le=32)
    step_size: float | None = None
    variance: str | None = None
    temperature: float | None = None
    guidance: float | None = None
    intonation: str | None = None
    pitch_shift: float | None = None
    formant_shift: float | None = None
    seed: int | None = None
    sample_rate: int | None = None
    track: int | None = None


def _converted(service: Service, order: Order, request: Request) -> Response:
    """The uploads are deleted before the answer is sent."""
    LocalContext.request.set(gr.Request(request))  # ZeroGPU finds the caller's quota there
    if (order.speaker is None) == (order.reference is None):
        raise VoiceGradError("Give either a speaker or a reference.")
    if order.format not in _MEDIA_TYPES:
        raise VoiceGradError(f"format must be one of {', '.join(_MEDIA_TYPES)}, not {order.format!r}.")
    settings = order.model_dump(exclude={"audio", "speaker", "reference", "agreed", "format"}, exclude_none=True)
    service.folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=service.folder) as folder:

        def stored(upload: UploadFile, name: str) -> str:
            with (path := Path(folder, name)).open("wb") as file:
                shutil.copyfileobj(upload.file, file)
            return str(path)

        voice, of_voice = (
            service.voice(stored(order.reference, "reference"), order.agreed)
            if order.reference
            else (str(order.speaker), [])
        )
        result, of_result = service.convert(source := stored(order.audio, "audio"), voice, **settings)
        with calling(source, "that recording") as of_saving:
            result.save(content := BytesIO(), format=order.format)
    notices = of_voice + of_result + of_saving
    headers = {"VoiceGrad-Warnings": json.dumps(notices)} if notices else {}
    return Response(content.getvalue(), media_type=_MEDIA_TYPES[order.format], headers=headers)


def http_api(service: Service) -> FastAPI:
    app = FastAPI(title="VoiceGrad", version=__version__, redoc_url=None)
    workers, places = ThreadPoolExecutor(AT_ONCE, "voicegrad-http"), asyncio.Semaphore(AT_ONCE + MOST_WAITING)

    @app.middleware("http")
    async def admit(request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
        """Before the form is read, and its files are stored."""
        if request.method != "POST":
            return await answer(request)
        megabytes, length = service.limits.megabytes, request.headers.get("content-length", "")
        if not length.isdecimal() or "transfer-encoding" in request.headers:
            return JSONResponse({"detail": "The request needs a Content-Length."}, 411)
        if int(length) > 2 * megabytes * 2**20 + 2**16:  # a recording and a reference
            return JSONResponse({"detail": f"A file may have at most {megabytes:g} MB."}, 413)
        if places.locked():
            return JSONResponse({"detail": "The queue is full. Try again in a while."}, 503)
        async with places:
            return await answer(request)

    @app.get("/voices")
    async def voices() -> list[dict[str, str]]:
        """The offered voices."""
        return [{"id": id, "description": words} for id, words in service.model.descriptions.items()]

    @app.post("/convert", response_class=Response, responses=_REFUSALS)
    async def convert(order: Annotated[Order, Form(media_type="multipart/form-data")], request: Request) -> Response:
        """The answer is the converted file. Any warnings are a JSON list in its header `VoiceGrad-Warnings`."""
        try:
            return await asyncio.wrap_future(workers.submit(Context().run, _converted, service, order, request))
        except VoiceGradError as error:
            status = 413 if isinstance(error, OverLimit) else 503 if isinstance(error, Unavailable) else 400
            raise HTTPException(status, str(error)) from error

    return app
