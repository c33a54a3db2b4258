"""The demo, through its API."""

import io
import json
import os
import re
import shutil
import signal
import subprocess
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest
import soundfile
import soxr
from gradio_client import Client, handle_file
from gradio_client.exceptions import AppError

from films import film
from helpers import (
    OFFLINE,
    RATE,
    ROOT,
    TEXT,
    app,
    cer,
    encode,
    median_pitch,
    resampled,
    semitones,
)
from voicegrad_hub import examples
from voicegrad_hub.audio.writing import TAG


@pytest.fixture(scope="module")
def url(home):
    with app(home) as address:
        yield address


@pytest.fixture
def client(url, tmp_path):
    return Client(url, verbose=False, download_files=tmp_path)


def convert(client, path, *settings):
    return client.predict(path and handle_file(path), *settings, api_name="/convert")


def test_the_api_needs_only_a_recording_and_a_voice(client, model, woman, tmp_path):
    assert list(client.view_api(return_format="dict")["named_endpoints"]) == ["/convert"]
    recording = encode(tmp_path / "really webm.wav", woman * 0.2, "webm", "libopus")
    wide = ("fast", None, True, 0, "exact", 0, 48_000), {"intonation": "exact", "sample_rate": 48_000}
    for settings, options in (((), {}), (("dpm",), {"sampler": "dpm"}), wide):
        with soundfile.SoundFile(convert(client, recording, "bdl", *settings)[0]) as result:
            assert result.comment == TAG
            np.testing.assert_allclose(
                result.read(), model.convert(recording, "bdl", seed=0, **options).audio, atol=1e-4
            )


def test_the_api_has_the_librarys_defaults_and_refusals(client, man, woman, tmp_path):
    video = film(tmp_path / "talk.mp4", np.stack([resampled(man[: 2 * RATE], 44_100)] * 2, axis=1), 44_100)
    for options, channels in (({}, 2), ({"keep_background": False}, 1)):
        result = soundfile.info(client.predict(handle_file(video), "slt", api_name="/convert", **options)[0])
        assert (result.samplerate, result.channels) == (44_100, channels)
    soundfile.write(tmp_path / "two.wav", np.r_[woman, man], RATE)
    own = {"reference": handle_file(tmp_path / "two.wav"), "agreed": True}
    with pytest.raises(AppError, match=r"2 people seem to speak.*one at 0:00.*the one who agreed\.$"):
        client.predict(handle_file(examples.GREETING), "slt", api_name="/convert", **own)


def test_eight_visitors_each_get_their_own_result(url, model, man, tmp_path):
    def visit(i):
        (tmp_path / str(i)).mkdir()
        soundfile.write(path := tmp_path / str(i) / "audio.wav", man[: 2 * RATE + 1000 * i], RATE)
        return path, convert(Client(url, verbose=False, download_files=tmp_path), path, model.speakers[i])[0]

    with ThreadPoolExecutor(8) as pool:
        visits = list(pool.map(visit, range(8)))
    for speaker, (path, result) in zip(model.speakers[:8], visits, strict=True):
        np.testing.assert_allclose(soundfile.read(result)[0], model.convert(path, speaker, seed=0).audio, atol=1e-4)


def test_each_refusal_is_plain_and_the_server_goes_on(client, home, man, tmp_path):
    soundfile.write(tmp_path / "silence.wav", np.zeros(RATE), RATE)
    soundfile.write(tmp_path / "long.flac", np.tile(man, 11), RATE)
    (tmp_path / "broken.wav").write_text("not sound")
    for path, message in (
        (None, "Record or upload"),
        (tmp_path / "silence.wav", "no speech"),
        (tmp_path / "broken.wav", "not audio"),
        (tmp_path / "long.flac", "limit of 60 seconds"),
    ):
        with pytest.raises(AppError, match=message) as refusal:
            convert(client, path, "slt")
        assert str(home) not in str(refusal.value)
    with pytest.raises(AppError, match="from 1 to 20"):
        convert(client, examples.MAN, "slt", "dpm", 21)
    (tmp_path / "huge.wav").write_bytes(bytes(26 << 20))
    with pytest.raises(ValueError, match="exceeds the maximum file size"):
        convert(client, tmp_path / "huge.wav", "slt")
    assert soundfile.info(convert(client, examples.MAN, "slt")[0]).frames == len(man)


def test_no_other_file_of_the_server_can_be_fetched(url, home):
    secret = Path(shutil.copy(examples.MAN, home / "private.flac"))
    for path in (secret, "private.flac", home / "cache/../private.flac"):
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.urlopen(f"{url}/gradio_api/file={path}")
        body = json.dumps(
            {
                "data": [
                    {"path": str(path), "meta": {"_type": "gradio.FileData"}},
                    "slt",
                    "fast",
                    None,
                    True,
                    0,
                    "source",
                    0,
                ]
            }
        )
        request = urllib.request.Request(
            f"{url}/gradio_api/call/convert", body.encode(), {"Content-Type": "application/json"}
        )
        event = json.load(urllib.request.urlopen(request))["event_id"]
        answer = urllib.request.urlopen(f"{url}/gradio_api/call/convert/{event}").read().decode()
        assert "event: error" in answer and "event: complete" not in answer


def test_uploads_and_results_are_deleted(tiny_model, tmp_path):
    tiny_model().save_pretrained(tmp_path / "model")
    code = "from voicegrad_hub.demo import server as s; s.KEPT_MINUTES, s.SWEEP_SECONDS = 0.1, 0.5"
    code += "; s.build('model').launch()"
    (tmp_path / "broken.wav").write_text("not sound")
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/another app's.wav").touch()

    def kept():
        return {name for _, _, files in os.walk(tmp_path / "cache") for name in files}

    with app(tmp_path, ("-c", code)) as address:
        client = Client(address, verbose=False, download_files=False)
        with pytest.raises(AppError):
            convert(client, tmp_path / "broken.wav", "a")
        client.submit(handle_file(examples.GREETING), "a", "dpm", 2, api_name="/convert").exception()
        assert {"greeting.flac", "converted.wav"} <= kept()
        deadline = time.monotonic() + 60
        while len(kept()) > 1 and time.monotonic() < deadline:
            time.sleep(0.5)
        assert kept() == {"another app's.wav"}


def test_the_demo_says_its_device_heeds_its_flags_and_needs_no_ffprobe(tiny_model, tmp_path):
    tiny_model(**OFFLINE).save_pretrained(tmp_path / "model")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/ffmpeg").touch(0o755)
    command = ("-m", "voicegrad_hub.cli", "demo", "--model", "model", "--device", "cpu", "--no-own-voices")
    with app(tmp_path, command, PATH=str(tmp_path / "bin")) as address:
        client = Client(address, verbose=False, download_files=tmp_path)
        assert soundfile.info(convert(client, examples.GREETING, "a")[0]).duration > 3
        assert "Conversions run on the CPU." in json.dumps(client.config["components"])
        assert "Bring a voice" not in json.dumps(client.config["components"])
    assert "Conversions run on the CPU." in (tmp_path / "server.log").read_text()


def test_the_api_takes_a_reference_with_consent_and_keeps_a_background(client, man, woman, tmp_path):
    soundfile.write(stereo := tmp_path / "stereo.wav", np.stack([resampled(man, 22_050)] * 2, axis=1), 22_050)
    options = {"reference": handle_file(examples.WOMAN), "keep_background": True, "api_name": "/convert"}
    with pytest.raises(AppError, match="its owner agreed"):
        client.predict(handle_file(stereo), **options)
    audio, rate = soundfile.read(client.predict(handle_file(stereo), agreed=True, **options)[0], dtype="float32")
    assert (rate, audio.shape[1]) == (22_050, 2)
    assert abs(semitones(median_pitch(soxr.resample(audio[:, 0], rate, RATE)), median_pitch(woman))) < 1


def test_a_setting_without_effect_is_told(client):
    job = client.submit(handle_file(examples.GREETING), "slt", "dpm", 2, pitch_shift=3, api_name="/convert")
    logs = []
    while not job.done():
        logs.append(job.status().log)
    updates = job.communicator.updates
    logs += [getattr(updates.get_nowait(), "log", None) for _ in range(updates.qsize())]
    assert ("pitch_shift has no effect with the dpm sampler.", "warning") in logs and job.result()


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_docs_call_with_curl(url, tmp_path):
    (script,) = re.findall(r"```sh\n(SERVER=.*?)```", (ROOT / "docs/demo.md").read_text(), re.DOTALL)
    shutil.copy(examples.MAN, tmp_path / "me.m4a")
    subprocess.run(["sh", "-ec", script.replace("http://127.0.0.1:7860", url)], cwd=tmp_path, check=True)
    assert cer(soundfile.read(tmp_path / "out.wav", dtype="float32")[0], TEXT["man"]) < 6


def begin_slow_work(url, client, tmp_path, man, name):
    """A conversion that would take many minutes. Gives its stream of messages, once it is under way."""
    soundfile.write(tmp_path / "long.flac", np.tile(man, 9), RATE)
    file = {
        "path": httpx.post(f"{url}/gradio_api/upload", files={"files": (tmp_path / "long.flac").read_bytes()}).json()[0]
    }
    asked = {"data": [{**file, "meta": {"_type": "gradio.FileData"}}, "slt", "dsm", 1], "session_hash": name}
    httpx.post(f"{url}/gradio_api/queue/join", json={**asked, "fn_index": client._infer_fn_index("/convert", None)})
    messages = urllib.request.urlopen(f"{url}/gradio_api/queue/data?session_hash={name}", timeout=120)
    assert any(b"progress_data" in line for line in messages)
    return messages


def test_work_is_dropped_when_its_visitor_leaves_and_sigterm_ends_it_cleanly(tmp_path, man):
    with app(tmp_path) as url:
        client = Client(url, verbose=False, download_files=False)
        for name in "ab":  # as many as there are workers
            begin_slow_work(url, client, tmp_path, man, name).close()
        assert client.submit(handle_file(examples.GREETING), "slt", api_name="/convert").result(timeout=60)
        with begin_slow_work(url, client, tmp_path, man, "c"):
            url.process.send_signal(signal.SIGTERM)
            assert url.process.wait(60) == 0
    assert not list((tmp_path / "cache").glob("voicegrad-*"))


def post(url, file, reference=None, **fields):
    files = {"audio": Path(file).read_bytes(), **({"reference": Path(reference).read_bytes()} if reference else {})}
    return httpx.post(f"{url}/v1/convert", files=files, data=fields, timeout=120)


def test_one_request_converts_and_leaves_no_file(url, home, model, tmp_path):
    before = set((home / "cache").rglob("*"))
    answer = post(url, examples.GREETING, speaker="slt", seed=0, pitch_shift=-2, between="[[0, 2]]")
    assert (answer.status_code, answer.headers["content-type"]) == (200, "audio/wav")
    wanted = model.convert(examples.GREETING, "slt", seed=0, pitch_shift=-2, between=(0, 2)).audio
    np.testing.assert_allclose(soundfile.read(io.BytesIO(answer.content))[0], wanted, atol=1e-4)
    (cut := tmp_path / "cut.flac").write_bytes(examples.GREETING.read_bytes()[:40_000])
    answer = post(url, cut, examples.WOMAN, agreed=True, format="mp3")
    assert soundfile.info(io.BytesIO(answer.content)).format == "MP3"
    assert re.match("In that recording: .*truncated", json.loads(answer.headers["VoiceGrad-Warnings"])[0])
    assert set((home / "cache").rglob("*")) <= before
    assert [voice["id"] for voice in httpx.get(f"{url}/v1/voices").json()] == model.speakers
    assert "/convert" in httpx.get(f"{url}/v1/openapi.json").json()["paths"]
    assert "/v1/openapi.json" in httpx.get(f"{url}/v1/docs").text


def test_each_refusal_has_its_status(url, home, man, tmp_path):
    soundfile.write(tmp_path / "long.flac", np.tile(man, 11), RATE)
    (tmp_path / "broken.wav").write_text("not sound")
    (tmp_path / "huge.wav").write_bytes(bytes(26 << 20))
    for file, fields, status, cause in (
        (examples.GREETING, {"speaker": "nobody"}, 400, "Unknown voice"),
        (examples.GREETING, {}, 400, "either a speaker or a reference"),
        (examples.GREETING, {"reference": examples.WOMAN}, 400, "its owner agreed"),
        (examples.GREETING, {"speaker": "slt", "format": "mp4"}, 400, "that recording has no pictures"),
        (examples.GREETING, {"speaker": "slt", "pitch": 2}, 422, "pitch"),
        (examples.GREETING, {"speaker": "slt", "between": "soon"}, 422, "between"),
        (tmp_path / "broken.wav", {"speaker": "slt"}, 400, "not audio"),
        (tmp_path / "long.flac", {"speaker": "slt"}, 413, "limit of 60 seconds"),
        (tmp_path / "huge.wav", {"speaker": "slt"}, 413, "limit of 25 MB"),
    ):
        answer = post(url, file, **fields)
        assert answer.status_code == status and cause in answer.text and str(home) not in answer.text
    assert httpx.post(f"{url}/v1/convert", content=iter([b"endless"])).status_code == 411
    assert httpx.post(f"{url}/v1/convert", files={"audio": b"x", "extra": b"\xff"}).status_code == 422
