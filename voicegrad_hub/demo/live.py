"""The Live tab's WebSocket.

The page first sends {"voice": id, "sample_rate": Hz}, and later {"voice": id} to change it; each is answered with
{"voice": id, "latency": seconds}. For the visitor's own voice, either also has "agreed": true and "file", the path of
an uploaded voice file; "voice" is then only a name. Sound goes both ways as binary messages: four bytes of the page's
own, which come back with that sound's conversion, and then PCM. A refusal closes the socket, with its reason.
"""

import asyncio
import json
import os
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from starlette.routing import WebSocketRoute
from starlette.websockets import WebSocket, WebSocketDisconnect

from .. import VoiceGrad, VoiceGradError
from ..audio.pcm import from_pcm, to_pcm
from ..conversion.adaptation.voice_files import read_voice
from ..conversion.live.stream import Stream
from ..conversion.settings import Speaker
from ..networks.voices import LearnedVoice
from ..networks.waveform.top_band import FULL_RATE

PATH = "/live"
MOST_BYTES = 20_000  # in a message
IDLE_SECONDS, SILENT_SECONDS = 10.0, 300.0  # without a message, and without speech
_BACKLOG, _BACKLOG_MESSAGES = 0.15, 64  # seconds of sound that may wait; older sound is skipped
_STAMP = 4  # bytes
_POLICY, _MALFORMED, _TOO_BIG, _BUSY, _DONE = 1008, 1007, 1009, 1013, 1000  # the protocol's codes for closing
_REASON_BYTES = 120

_Finder = Callable[[dict[str, Any]], Speaker]


class _Refusal(Exception):
    def __init__(self, code: int, reason: str) -> None:
        self.code, self.reason = code, reason.encode(errors="replace")[:_REASON_BYTES].decode(errors="ignore")


def _capacity(model: VoiceGrad) -> int:
    """As many streams as fit in most of one core, which leaves the others to the page's conversions."""
    if (wanted := os.environ.get("VOICEGRAD_LIVE_STREAMS")) is not None:
        if not wanted.isdecimal():
            raise VoiceGradError(f"VOICEGRAD_LIVE_STREAMS must be a whole number, not {wanted!r}.")
        return int(wanted)
    stream = model.stream(model.speakers[0], sample_rate=FULL_RATE if model.capabilities.top_band else 16_000)
    stream.flush()
    start = time.perf_counter()
    stream.push(np.zeros(stream.sample_rate, np.float32))
    return min(max(int(0.8 / (time.perf_counter() - start)), 1), 2 * (os.cpu_count() or 1))


def _from_this_site(socket: WebSocket) -> bool:
    """Browsers always say which page opened a socket, and a page cannot set the other two headers."""
    if (origin := socket.headers.get("origin")) is None:
        return True
    hosts = (socket.headers.get("host"), socket.headers.get("x-forwarded-host"), os.environ.get("SPACE_HOST"))
    ours = {each.strip().lower() for host in hosts if host for each in host.split(",")}
    if origin.lower() in os.environ.get("VOICEGRAD_LIVE_ORIGINS", "").lower().replace(",", " ").split():
        return True
    try:
        return urlsplit(origin).netloc.lower() in ours
    except ValueError:
        return False


async def _receive(socket: WebSocket) -> dict[str, Any] | bytes:
    try:
        async with asyncio.timeout(IDLE_SECONDS):  # `wait_for` can swallow a cancellation, and the call would go on
            message = await socket.receive()
    except TimeoutError:
        raise _Refusal(_DONE, f"No sound came for {IDLE_SECONDS:g} seconds.") from None
    if message["type"] == "websocket.disconnect":
        raise WebSocketDisconnect
    data = message["bytes"] if message.get("text") is None else message["text"]
    if len(data) > MOST_BYTES:
        raise _Refusal(_TOO_BIG, f"A message may have at most {MOST_BYTES} bytes.")
    if isinstance(data, bytes):
        if len(data) <= _STAMP or len(data) % 2:
            raise _Refusal(_MALFORMED, "Sound must be four bytes and then whole 16-bit samples.")
        return data
    with suppress(ValueError, RecursionError):
        if isinstance(request := json.loads(data), dict) and isinstance(request.get("voice"), str):
            return request
    raise _Refusal(_MALFORMED, "Text must be a JSON object that names a voice.")


class _Call:
    """One visitor's stream. Listening goes on while a step is worked out, so that late sound can be dropped."""

    def __init__(self, socket: WebSocket, stream: Stream, request: dict[str, Any], voice_of: _Finder) -> None:
        self.socket, self.stream, self.voice_of = socket, stream, voice_of
        self.request: dict[str, Any] | None = request
        self.waiting: deque[bytes] = deque(maxlen=_BACKLOG_MESSAGES)
        self.arrived = asyncio.Event()

    async def listen(self) -> None:
        most = 2 * _BACKLOG * self.stream.sample_rate
        while True:
            if isinstance(message := await _receive(self.socket), dict):
                self.request = message
            else:
                self.waiting.append(message)
                while len(self.waiting) > 1 and sum(map(len, self.waiting)) > most:
                    self.waiting.popleft()
            self.arrived.set()

    async def answer(self) -> None:
        spoke = time.monotonic()
        while time.monotonic() - spoke < SILENT_SECONDS:
            if request := self.request:
                self.request = None
                self.stream.set_voice(await asyncio.to_thread(self.voice_of, request))
                await self._send(text=json.dumps({"voice": request["voice"], "latency": self.stream.latency}))
            elif self.waiting:
                message = self.waiting.popleft()
                converted = await asyncio.to_thread(self.stream.push, from_pcm(message[_STAMP:]))
                spoke = time.monotonic() if converted.any() else spoke
                await self._send(bytes=message[:_STAMP] + to_pcm(converted))
            else:
                self.arrived.clear()
                await self.arrived.wait()
        raise _Refusal(_DONE, f"Nobody spoke for {SILENT_SECONDS / 60:g} minutes.")

    async def _send(self, **message: str | bytes) -> None:
        try:
            async with asyncio.timeout(IDLE_SECONDS):
                await self.socket.send({"type": "websocket.send", **message})
        except TimeoutError:
            raise _Refusal(_POLICY, "The connection is too slow for live sound.") from None
        except RuntimeError:  # it closed while the step was worked out
            raise WebSocketDisconnect from None


class LiveServer:
    def __init__(self, model: VoiceGrad, uploads: Path | None = None) -> None:
        """Visitors' own voices are read from under `uploads`, and refused without it."""
        self.model, self.uploads, self.capacity, self.calls = model, uploads, _capacity(model), 0
        self.route = WebSocketRoute(PATH, self._serve)

    def _voice(self, request: dict[str, Any]) -> Speaker:
        if (file := request.get("file")) is None:
            return str(request["voice"])
        if not self.uploads or request.get("agreed") is not True:
            raise _Refusal(_POLICY, "Your own voice needs its owner's consent, and a server that takes such voices.")
        with suppress(OSError, ValueError, TypeError):  # the causes would name the server's paths
            if (path := Path(file).resolve()).is_relative_to(self.uploads.resolve()):
                # The page's is already for these weights, so nothing is learned here.
                return LearnedVoice.of(read_voice(path), self.model._sentences)
        raise _Refusal(_POLICY, "That voice file has expired or is damaged. Choose it again.")

    async def _serve(self, socket: WebSocket) -> None:
        await socket.accept()  # a browser is told no reason for a refused handshake
        try:
            await self._admit(socket)
        except* WebSocketDisconnect:
            pass
        except* (_Refusal, VoiceGradError) as errors:
            error = errors.exceptions[0]
            refusal = error if isinstance(error, _Refusal) else _Refusal(_POLICY, str(error))
            with suppress(RuntimeError, WebSocketDisconnect):
                await socket.close(refusal.code, refusal.reason)

    async def _admit(self, socket: WebSocket) -> None:
        if not _from_this_site(socket):
            raise _Refusal(_POLICY, "Live conversion serves only this site's own page.")
        if not isinstance(request := await _receive(socket), dict):
            raise _Refusal(_MALFORMED, "The first message must name a voice and a sample_rate.")
        if self.calls >= self.capacity:
            raise _Refusal(_BUSY, "The server has as many live streams as it can serve. Try again in a while.")
        self.calls += 1
        try:
            stream = self.model.stream(self.model.speakers[0], sample_rate=request.get("sample_rate", FULL_RATE))
            call = _Call(socket, stream, request, self._voice)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(call.listen())
                tasks.create_task(call.answer())
        finally:
            self.calls -= 1
