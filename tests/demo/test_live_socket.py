"""The Live tab's socket, without a browser."""

import json
import shutil
import threading
import time
from functools import partial
from socket import create_server

import numpy as np
import pytest
import uvicorn
from starlette.applications import Starlette
from websockets import ConnectionClosed
from websockets.sync.client import connect

from helpers import LIVE, RATE, ROOT
from voicegrad_hub.audio.pcm import from_pcm, to_pcm
from voicegrad_hub.conversion.live.stream import Stream
from voicegrad_hub.demo import live as server

HELLO = json.dumps({"voice": "a", "sample_rate": RATE})


@pytest.fixture
def call(tiny_model, monkeypatch):
    """Opens a socket to a server that has room for one stream."""
    monkeypatch.setenv("VOICEGRAD_LIVE_STREAMS", "1")
    app = Starlette(routes=[server.LiveServer(tiny_model(**LIVE)).route])
    running = uvicorn.Server(uvicorn.Config(app, log_config=None))
    with create_server(("127.0.0.1", 0)) as listening:
        (thread := threading.Thread(target=running.run, args=([listening],))).start()
        yield partial(connect, f"ws://127.0.0.1:{listening.getsockname()[1]}/live", proxy=None)
        running.should_exit = True
        thread.join()


def refusal(socket):
    with pytest.raises(ConnectionClosed) as closed:
        while True:
            socket.recv(30)
    return closed.value.rcvd.code, closed.value.rcvd.reason


def test_sound_comes_back_with_its_stamp_and_the_voice_can_change(call, man):
    with call(origin="http://" + call.args[0].split("/")[2]) as socket:
        socket.send(HELLO)
        assert json.loads(socket.recv(30)) == {"voice": "a", "latency": pytest.approx(0.124)}
        socket.send(b"abcd" + to_pcm(man[:800]))
        assert (answer := socket.recv(30))[:4] == b"abcd" and len(from_pcm(answer[4:])) == 800
        socket.send('{"voice": "b"}')
        assert json.loads(socket.recv(30))["voice"] == "b"


@pytest.mark.parametrize("origin", ["https://example.org", "http://127.0.0.1.example.org", "null", "http://["])
def test_other_sites_pages_are_refused(call, origin):
    with call(origin=origin) as socket:
        assert refusal(socket) == (1008, "Live conversion serves only this site's own page.")


@pytest.mark.parametrize(
    ("messages", "code", "reason"),
    [
        ([bytes(100)], 1007, "first message"),
        (["{"], 1007, "JSON object"),
        (["[" * 15_000], 1007, "JSON object"),
        ([{"voice": {"a": 1}}], 1007, "names a voice"),
        ([{"voice": "é" * 300}], 1008, "Unknown voice"),
        ([{"voice": "a", "sample_rate": 1e9}], 1008, "sample_rate must be"),
        ([HELLO, {"voice": "z"}], 1008, "Unknown voice"),
        ([HELLO, bytes(101)], 1007, "whole 16-bit samples"),
        ([HELLO, b""], 1007, "four bytes"),
        ([HELLO, bytes(server.MOST_BYTES + 2)], 1009, "at most"),
    ],
)
def test_a_bad_message_gets_a_reason_and_frees_its_place(call, messages, code, reason):
    with call() as socket:
        for message in messages:
            socket.send(json.dumps(message) if isinstance(message, dict) else message)
        found = refusal(socket)
    assert found[0] == code and reason in found[1] and len(found[1].encode()) <= 123
    with call() as socket:
        socket.send(HELLO)
        assert json.loads(socket.recv(30))["voice"] == "a"


def test_one_stream_too_many_is_refused_until_an_idle_one_is_closed(call, monkeypatch):
    monkeypatch.setattr(server, "IDLE_SECONDS", 2)
    with call() as first:
        first.send(HELLO)
        first.recv(30)
        with call() as second:
            second.send(HELLO)
            assert refusal(second)[0] == 1013
        assert refusal(first) == (1000, "No sound came for 2 seconds.")
        with call() as third:
            third.send(HELLO)
            assert json.loads(third.recv(30))["voice"] == "a"


def test_a_forgotten_tab_is_closed(call, monkeypatch):
    monkeypatch.setattr(server, "SILENT_SECONDS", 0.3)
    with call() as socket:
        socket.send(HELLO)
        socket.recv(30)
        with pytest.raises(ConnectionClosed) as closed:
            for _ in range(1000):
                socket.send(bytes(644))
                socket.recv(30)
                time.sleep(0.01)
    assert "Nobody spoke" in closed.value.rcvd.reason


def test_a_slow_stream_skips_sound_and_builds_no_queue(call, monkeypatch):
    monkeypatch.setattr(Stream, "push", lambda self, block: time.sleep(0.2) or np.zeros_like(block))
    with call() as socket:
        socket.send(HELLO)
        socket.recv(30)
        for stamp in range(100):
            socket.send(stamp.to_bytes(4) + bytes(1600))
        answered = [int.from_bytes(socket.recv(30)[:4])]
        while answered[-1] != 99:
            answered.append(int.from_bytes(socket.recv(30)[:4]))
    assert len(answered) < 20 and answered == sorted(answered)


def test_the_capacity_is_measured_unless_it_is_given(tiny_model, monkeypatch):
    monkeypatch.setattr(Stream, "push", lambda self, block: time.sleep(0.5))
    assert server.LiveServer(tiny_model(**LIVE)).capacity == 1
    monkeypatch.setenv("VOICEGRAD_LIVE_STREAMS", "many")
    with pytest.raises(server.VoiceGradError, match="whole number"):
        server.LiveServer(tiny_model(**LIVE))


def test_an_own_voice_needs_consent_and_a_file_that_was_uploaded(model, tmp_path, monkeypatch):
    monkeypatch.setenv("VOICEGRAD_LIVE_STREAMS", "1")
    (uploads := tmp_path / "uploads").mkdir()
    sample = ROOT / "tests/formats/voice-1/woman.voice"
    asked = {"voice": "mine", "file": str(shutil.copy(sample, uploads)), "agreed": True}
    assert server.LiveServer(model, uploads)._voice(asked).seconds > 2
    for folder, change in (
        (None, {}),
        (uploads, {"agreed": 1}),
        (uploads, {"file": str(sample)}),
        (uploads, {"file": 3}),
    ):
        with pytest.raises(server._Refusal):
            server.LiveServer(model, folder)._voice({**asked, **change})
