"""The demo, through its API and in a real browser."""

import io
import json
import os
import re
import shutil
import sys
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from gradio_client import Client, handle_file
from gradio_client.exceptions import AppError
from playwright.sync_api import expect, sync_playwright

from helpers import (
    HOSTILE,
    RATE,
    ROOT,
    SECOND_GENERATION,
    TEXT,
    cer,
    encode,
    median_pitch,
    resampled,
    semitones,
    serving,
)
from voicegrad_hub import examples
from voicegrad_hub.audio.writing import TAG
from voicegrad_train.evaluation import judges

expect.set_options(timeout=30_000)


def app(folder, command=(ROOT / "app.py",), **environment):
    return serving(
        [sys.executable, *command], {**os.environ, "GRADIO_TEMP_DIR": str(folder / "cache"), **environment}, folder
    )


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("server")


@pytest.fixture(scope="module")
def url(home):
    with app(home) as address:
        yield address


@pytest.fixture
def client(url, tmp_path):
    return Client(url, verbose=False, download_files=tmp_path)


def convert(client, path, *settings):
    return client.predict(path and handle_file(path), *settings, api_name="/convert")


@pytest.fixture(scope="module")
def browser(tmp_path_factory, woman):
    microphone = tmp_path_factory.mktemp("microphone") / "speech.wav"
    soundfile.write(microphone, resampled(np.pad(woman, (RATE, 20 * RATE)), 48_000), 48_000)
    flags = [
        "--use-fake-device-for-media-stream",
        "--use-fake-ui-for-media-stream",
        f"--use-file-for-fake-audio-capture={microphone}",
    ]
    flags += ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"), args=flags
        )


@pytest.fixture
def page(browser):
    with browser.new_context() as context:
        yield context.new_page()


def downloaded(page):
    link = page.locator("#result a[download]")
    expect(link).to_be_visible()
    audio, rate = soundfile.read(io.BytesIO(page.request.get(link.get_attribute("href")).body()), dtype="float32")
    assert rate == 48_000
    return soxr.resample(audio, rate, RATE)


# Everything that the page plays is also kept, in `window.played`.
EAVESDROP = """
const connect = AudioNode.prototype.connect;
AudioWorkletNode.prototype.connect = function (...to) {
  const tap = this.context.createScriptProcessor(16384, 1, 1);
  [window.played, window.rate] = [[], this.context.sampleRate];
  tap.onaudioprocess = (event) => window.played.push(Array.from(event.inputBuffer.getChannelData(0)));
  connect.call(connect.call(this, tap), this.context.destination);
  return connect.apply(this, to);
};
"""


def test_a_visitor_goes_live_and_hears_the_target(page, url, model, woman):
    page.add_init_script(EAVESDROP)
    page.goto(url)
    page.get_by_role("tab", name="Live").click()
    expect(page.locator("#live")).to_contain_text("Wear headphones")
    page.locator("#live button").click()
    expect(page.locator("#live [role=status]")).to_contain_text("Live, as bdl")
    page.locator("#live select").select_option("ls652")
    expect(page.locator("#live [role=status]")).to_contain_text("Live, as ls652")
    page.wait_for_timeout(8000)
    whole, own, _ = map(int, re.findall(r"\d+", page.locator("#live .delay").inner_text()))
    assert own == pytest.approx(150, abs=2) and own < whole < 2000
    page.locator("#live button").click()
    expect(page.locator("#live [role=status]")).to_have_text("Stopped.")
    heard = soxr.resample(np.float32(page.evaluate("played.flat()")), page.evaluate("rate"), RATE)
    voices = {id: model.convert((RATE, woman), id, seed=0).audio for id in ("ls652", "bdl", "slt")}
    likeness = {
        id: judges.voice_print([heard]) @ judges.voice_print([wave]) for id, wave in {**voices, "own": woman}.items()
    }
    assert max(likeness, key=likeness.get) == "ls652"


def test_a_visitor_records_converts_and_downloads(page, url):
    page.goto(url)
    page.locator("#convert").click()
    expect(page.get_by_text("Record or upload some speech first").first).to_be_visible()
    page.locator("#voice input").click()
    page.get_by_role("option", name="ls652").click()
    page.locator("#recording .record-button").click()
    page.wait_for_timeout(8000)
    with page.expect_response(
        lambda response: "/gradio_api/upload" in response.url and response.request.method == "POST"
    ):
        page.locator("#recording .stop-button").click()
    expect(page.locator("#recording .play-pause-button")).to_be_visible()
    page.locator("#convert").click()
    audio = downloaded(page)
    assert cer(audio, TEXT["woman"]) < 12
    assert abs(semitones(median_pitch(audio), 95)) < 1.5
    for part in ("#before img", "#after img", "#source .play-pause-button", "#preview .play-pause-button"):
        expect(page.locator(part)).to_be_visible()


def test_an_example_takes_one_click_and_the_papers_sampler_shows_its_steps(page, url):
    page.set_viewport_size({"width": 375, "height": 800})
    page.goto(url)
    page.get_by_text("Advanced").click()
    level = page.locator("#level input[type=range]")
    for sampler, highest, default in (("(dsm)", "21", "4"), ("(dpm)", "20", "11")):
        page.get_by_text(sampler).click()
        expect(level).to_have_value(default)
        expect(level).to_have_attribute("max", highest)
    page.locator("#examples").get_by_text("A man").click()
    assert cer(downloaded(page), TEXT["man"]) < 12
    expect(page.locator("#steps .thumbnail-small")).to_have_count(12)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_visitor_brings_a_voice_that_nobody_else_gets(browser, page, url, woman):
    page.goto(url)
    page.get_by_text("Your own voice").click()
    page.locator("#reference [aria-label='Upload file']").click()
    page.locator("#reference input[type=file]").set_input_files(examples.WOMAN)
    expect(page.locator("#reference .play-pause-button")).to_be_visible()
    page.locator("#examples").get_by_text("A man").click()
    expect(page.get_by_text("Confirm that the voice is yours").first).to_be_visible()
    page.get_by_label("This voice is mine").check()
    page.locator("#convert").click()
    audio = downloaded(page)
    assert cer(audio, TEXT["man"]) < 6 and abs(semitones(median_pitch(audio), median_pitch(woman))) < 1
    with browser.new_context() as context:
        (other := context.new_page()).goto(url)
        other.locator("#examples").get_by_text("A man").click()
        assert abs(semitones(median_pitch(downloaded(other)), 123)) < 1.5  # the list's first voice


def test_a_video_can_be_uploaded(page, url, man, tmp_path):
    page.goto(url)
    with page.expect_file_chooser() as chooser:
        page.locator("#video").click()
    chooser.value.set_files(encode(tmp_path / "clip.mp4", man, "mp4", "aac", video=True))
    expect(page.locator("#recording .play-pause-button")).to_be_visible()
    page.locator("#convert").click()
    assert cer(downloaded(page), TEXT["man"]) < 6


def test_a_visitor_is_warned_of_a_damaged_file(page, url, tmp_path):
    whole = examples.GREETING.read_bytes()
    (tmp_path / "cut.flac").write_bytes(whole[: len(whole) * 2 // 3])
    page.goto(url)
    with page.expect_file_chooser() as chooser:
        page.locator("#video").click()
    chooser.value.set_files(tmp_path / "cut.flac")
    expect(page.locator(".toast-body.warning")).to_contain_text("that recording")


def test_a_voices_name_stays_text_in_the_page(page, tiny_model, tmp_path):
    tiny_model([HOSTILE, "b"]).save_pretrained(tmp_path / "model")
    with app(tmp_path, VOICEGRAD_MODEL=str(tmp_path / "model")) as address:
        page.goto(address)
        expect(page.locator("#voice input")).to_have_value(f"{HOSTILE}: about {HOSTILE}")
        page.locator("#voice input").click()
        expect(page.locator("#voice").get_by_role("option").first).to_contain_text(HOSTILE)
        page.locator("#voice").get_by_role("option").first.click()
        broken = {"name": "<img src=x>.wav", "mimeType": "audio/wav", "buffer": b"not sound"}
        page.locator("#recording [aria-label='Upload file']").click()
        with page.expect_response(
            lambda response: "/gradio_api/upload" in response.url and response.request.method == "POST"
        ):
            page.locator("#recording input[type=file]").set_input_files(broken)
        expect(page.locator("#recording [aria-label='Clear']")).to_be_visible()
        page.locator("#convert").click()
        expect(page.get_by_text("it is not audio").first).to_be_visible()
        assert page.locator("img[src=x]").count() == 0
        assert page.title() == "VoiceGrad"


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
    code = "from voicegrad_hub.demo import page; page.KEPT_MINUTES, page._SWEEP_SECONDS = 0.1, 0.5; page.serve('model')"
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
    tiny_model(**SECOND_GENERATION).save_pretrained(tmp_path / "model")
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/ffmpeg").touch(0o755)
    command = ("-m", "voicegrad_hub.cli", "demo", "--model", "model", "--device", "cpu", "--no-own-voices")
    with app(tmp_path, command, PATH=str(tmp_path / "bin")) as address:
        client = Client(address, verbose=False, download_files=tmp_path)
        assert soundfile.info(convert(client, examples.GREETING, "a")[0]).duration > 3
        assert "Conversions run on the CPU." in json.dumps(client.config["components"])
        assert "Your own voice" not in json.dumps(client.config["components"])
    assert "Conversions run on the CPU." in (tmp_path / "server.log").read_text()
