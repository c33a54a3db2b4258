"""The Live tab's socket, without a browser."""

import time

import numpy as np
import pytest
from starlette.applications import Starlette
from starlette.testclient import TestClient
from starlette.websockets import WebSocketDisconnect

from helpers import LIVE, RATE
from voicegrad_hub.audio.pcm import from_pcm, to_pcm
from voicegrad_hub.conversion.live.stream import Stream
from voicegrad_hub.demo.live import server

HELLO = {"voice": "a", "sample_rate": RATE}


@pytest.fixture
def client(tiny_model, monkeypatch):
    monkeypatch.setenv("VOICEGRAD_LIVE_STREAMS", "1")
    with TestClient(Starlette(routes=[server.LiveServer(tiny_model(**LIVE)).route])) as made:
        yield made


def refusal(socket):
    with pytest.raises(WebSocketDisconnect) as closed:
        while True:
            socket.receive_text()
    return closed.value.code, closed.value.reason


def test_sound_comes_back_with_its_stamp_and_the_voice_can_change(client, man):
    with client.websocket_connect("/live", headers={"origin": "http://testserver"}) as socket:
        socket.send_json(HELLO)
        assert socket.receive_json() == {"voice": "a", "latency": pytest.approx(0.14)}
        socket.send_bytes(b"abcd" + to_pcm(man[:800]))
        assert (answer := socket.receive_bytes())[:4] == b"abcd" and len(from_pcm(answer[4:])) == 800
        socket.send_json({"voice": "b"})
        assert socket.receive_json()["voice"] == "b"


@pytest.mark.parametrize("origin", ["https://example.org", "http://testserver.example.org", "null", "http://["])
def test_other_sites_pages_are_refused(client, origin):
    with client.websocket_connect("/live", headers={"origin": origin}) as socket:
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
def test_a_bad_message_gets_a_reason_and_frees_its_place(client, messages, code, reason):
    with client.websocket_connect("/live") as socket:
        for message in messages:
            {bytes: socket.send_bytes, str: socket.send_text, dict: socket.send_json}[type(message)](message)
        found = refusal(socket)
    assert found[0] == code and reason in found[1] and len(found[1].encode()) <= 123
    with client.websocket_connect("/live") as socket:
        socket.send_json(HELLO)
        assert socket.receive_json()["voice"] == "a"


def test_one_stream_too_many_is_refused_until_an_idle_one_is_closed(client, monkeypatch):
    monkeypatch.setattr(server, "IDLE_SECONDS", 2)
    with client.websocket_connect("/live") as first:
        first.send_json(HELLO)
        first.receive_json()
        with client.websocket_connect("/live") as second:
            second.send_json(HELLO)
            assert refusal(second)[0] == 1013
        assert refusal(first) == (1000, "No sound came for 2 seconds.")
        with client.websocket_connect("/live") as third:
            third.send_json(HELLO)
            assert third.receive_json()["voice"] == "a"


def test_a_forgotten_tab_is_closed(client, monkeypatch):
    monkeypatch.setattr(server, "SILENT_SECONDS", 0.3)
    with client.websocket_connect("/live") as socket:
        socket.send_json(HELLO)
        socket.receive_json()
        with pytest.raises(WebSocketDisconnect) as closed:
            for _ in range(1000):
                socket.send_bytes(bytes(644))
                socket.receive_bytes()
                time.sleep(0.01)
    assert "Nobody spoke" in closed.value.reason


def test_a_slow_stream_skips_sound_and_builds_no_queue(client, monkeypatch):
    monkeypatch.setattr(Stream, "push", lambda self, block: time.sleep(0.2) or np.zeros_like(block))
    with client.websocket_connect("/live") as socket:
        socket.send_json(HELLO)
        socket.receive_json()
        for stamp in range(100):
            socket.send_bytes(stamp.to_bytes(4) + bytes(1600))
        answered = [int.from_bytes(socket.receive_bytes()[:4])]
        while answered[-1] != 99:
            answered.append(int.from_bytes(socket.receive_bytes()[:4]))
    assert len(answered) < 20 and answered == sorted(answered)


def test_the_capacity_is_measured_unless_it_is_given(tiny_model, monkeypatch):
    monkeypatch.setattr(Stream, "push", lambda self, block: time.sleep(0.5))
    assert server.LiveServer(tiny_model(**LIVE)).capacity == 1
    monkeypatch.setenv("VOICEGRAD_LIVE_STREAMS", "many")
    with pytest.raises(server.VoiceGradError, match="whole number"):
        server.LiveServer(tiny_model(**LIVE))
