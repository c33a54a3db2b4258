"""The demo's page, in a real browser, as a new visitor would try it."""

import io
import re
import shutil
import signal
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

import browsers
from films import film, pictures
from helpers import HOSTILE, LIVE, PAPER_CHECKPOINT, RATE, TEXT, app, cer, encode, median_pitch, resampled, semitones
from voicegrad_hub import examples
from voicegrad_hub.audio.reading import read

SECONDS = 9
COMMAND = ("-m", "voicegrad_hub.cli", "demo", f"--max-seconds={SECONDS}", "--max-megabytes=2")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("server")


@pytest.fixture(scope="module")
def elsewhere():
    """Another site, which serves whatever page it is given."""

    class Site(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(server.page.encode())

    with HTTPServer(("127.0.0.1", 0), Site) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        server.url = f"http://127.0.0.1:{server.server_port}"
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def url(home, elsewhere):
    with app(home, COMMAND, VOICEGRAD_LIVE_ORIGINS=elsewhere.url, VOICEGRAD_LIVE_STREAMS="4") as address:
        yield address


@pytest.fixture
def blank(browser):
    with browser.new_context(viewport={"width": 375, "height": 667}) as context:
        yield context.new_page()


def opened(page, url, *scripts):
    for script in scripts:
        page.add_init_script(script)
    page.goto(url)
    expect(page.locator("#convert")).to_be_visible()
    return page


@pytest.fixture
def page(blank, url):
    return opened(blank, url)


def give(page, box, file):
    page.locator(f"#{box} input[type=file]").set_input_files(file)


def choose(page, id):
    page.locator("#voice").select_option(label=page.locator("#voice option", has_text=id).first.inner_text())


def converted(page, button="#convert"):
    """Presses the button, and gives the link to the new result."""
    page.locator(button).click()
    expect(page.locator("#convert")).to_have_text("Convert")
    expect(page.locator("#message")).to_have_text("", timeout=1)
    return page.locator("#result a[download]")


def refusal(page):
    page.locator("#convert").click()
    expect(page.locator("#message.bad")).to_be_in_viewport()
    return page.locator("#message").inner_text()


def pitch_of(link):
    return median_pitch(browsers.sound_behind(link))


def test_the_recorder_stops_itself_and_its_recording_outlasts_the_network(page):
    assert "Record or upload some speech first" in refusal(page)
    choose(page, "ls652")
    page.locator("#recording .record-button").click()
    assert "Press Stop first" in refusal(page)
    page.context.set_offline(True)
    expect(page.locator("#recording")).to_contain_text(f"It stopped at the limit of {SECONDS} s")
    assert "Nothing here is lost" in refusal(page)
    page.context.set_offline(False)
    audio = browsers.sound_behind(converted(page))
    assert cer(audio, TEXT["woman"]) < 12 and abs(semitones(median_pitch(audio), 95)) < 1.5


def test_on_a_phone_progress_and_the_result_are_in_view_and_name_their_settings(page):
    page.get_by_text("(dpm)").click()
    page.locator("#examples").get_by_text("A man").click()
    expect(page.locator("#progress")).to_be_in_viewport()
    link = page.locator("#result a[download]")
    assert cer(browsers.sound_behind(link), TEXT["man"]) < 12
    expect(page.locator("#result audio")).to_be_in_viewport()
    expect(page.locator("#result")).to_contain_text(re.compile(r"as bdl.*dpm · L′ 11.*Step 11 of 11", re.DOTALL))
    assert link.get_attribute("download") == "example-2-bdl-dpm-L11.wav"
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_settings_stay_as_they_are_put(page):
    level = page.locator("#start-level")
    for sampler, highest, default in (("(dsm)", "21", "4"), ("(dpm)", "20", "11")):
        page.get_by_text(sampler).click()
        level.fill("7")
        page.get_by_role("button", name="Reset").click()
        assert (level.input_value(), level.get_attribute("max")) == (default, highest)
    page.get_by_text("More settings").click()
    page.locator("#bnf").uncheck()
    page.get_by_text("(dsm)").click()
    expect(page.locator("#bnf")).not_to_be_checked()
    expect(page.locator("#with-bnf")).to_contain_text("not a score of speech")
    page.locator("#voice").focus()
    for key in ("ArrowDown", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#in-use")).to_have_text("In use: ls251")
    expect(page.locator("#preview")).to_be_visible()


def test_a_voice_of_ones_own_is_learned_once_kept_and_left_for_another(page, model, woman, tmp_path):
    joins = []
    page.on("request", lambda request: "queue/join" in request.url and joins.append(request.post_data_json["fn_index"]))
    give(page, "recording", examples.GREETING)
    choose(page, "Your own")
    page.locator("#reference .record-button").click()
    assert "still recording your own voice" in refusal(page)
    give(page, "reference", encode(tmp_path / "her.webm", woman, "webm", "libopus"))
    assert "its owner agreed" in refusal(page)
    give(page, "reference", encode(tmp_path / "her.mp4", woman, "mp4", "aac", video=True))
    page.locator("#agreed").check()
    for _ in range(2):
        assert abs(semitones(pitch_of(converted(page)), median_pitch(woman))) < 1
    expect(page.locator("#agreed")).to_be_checked()
    assert len(joins) == 3 and joins[0] != joins[1] == joins[2]
    (tmp_path / "her.voice").write_bytes(browsers.behind(page.locator("#save-voice")))
    assert model.load_voice(tmp_path / "her.voice").seconds > 4

    choose(page, "ls652")
    assert abs(semitones(pitch_of(converted(page)), 95)) < 1.5
    choose(page, "Your own")
    give(page, "reference", tmp_path / "her.voice")
    expect(page.locator("#agreed")).not_to_be_checked()
    page.locator("#agreed").check()
    for _ in range(2):
        converted(page)
    names = [title.split(", as ")[1] for title in page.locator("#results h3").all_inner_texts()]
    assert names == ["your voice (her)", "your voice (her)", "ls652", "your voice (her)"]

    page.get_by_role("tab", name="Live").click()
    page.locator("#live button").click()
    expect(page.locator("#live [role=status]")).to_contain_text("Live, as your voice (her)")


def test_a_refusal_leaves_the_last_result_and_a_refused_file_leaves_nothing_to_convert(page, tmp_path):
    give(page, "recording", examples.GREETING)
    before = browsers.behind(converted(page))
    soundfile.write(tmp_path / "silence.wav", np.random.default_rng(0).normal(0, 1e-4, 96_000), 48_000)
    give(page, "recording", tmp_path / "silence.wav")
    assert "no speech" in refusal(page)
    give(page, "recording", {"name": "<img src=x>.mp4", "mimeType": "video/mp4", "buffer": b"not a film"})
    assert "it is not audio" in refusal(page) and not page.locator("img[src=x]").count()
    give(page, "recording", {"name": "big.mp4", "mimeType": "video/mp4", "buffer": bytes(3 << 20)})
    expect(page.locator("#recording")).to_contain_text("larger than the limit of 2 MB")
    assert "Record or upload" in refusal(page)
    assert browsers.behind(page.locator("#result a[download]")) == before


def test_a_long_files_start_is_offered_and_damage_is_told(page, man, tmp_path):
    soundfile.write(tmp_path / "near.flac", np.resize(man, round((SECONDS + 0.3) * RATE)), RATE)
    soundfile.write(tmp_path / "long.flac", np.tile(man, 3), RATE)
    give(page, "recording", tmp_path / "near.flac")
    converted(page)
    give(page, "recording", tmp_path / "long.flac")
    assert f"limit of {SECONDS} seconds" in refusal(page)
    assert len(browsers.sound_behind(converted(page, "#start-only"))) == SECONDS * RATE
    (tmp_path / "cut.flac").write_bytes(examples.GREETING.read_bytes()[:40_000])
    give(page, "recording", tmp_path / "cut.flac")
    converted(page)
    expect(page.locator("#result .notices")).to_contain_text(re.compile("In that recording: .*it seems truncated"))


def test_a_video_comes_back_with_its_background(page, man, tmp_path):
    give(page, "recording", source := film(tmp_path / "talk.mp4", np.stack([resampled(man, 48_000)] * 2, axis=1)))
    expect(page.locator("#background")).to_be_checked()
    (tmp_path / "made.mp4").write_bytes(browsers.behind(link := converted(page)))
    assert (
        link.get_attribute("download") == "talk-bdl-fast-L20-background-kept.mp4"
        and page.locator("#result video").count()
    )
    assert pictures(tmp_path / "made.mp4") == pictures(source) and cer(read(tmp_path / "made.mp4"), TEXT["man"]) < 8
    page.locator("#background").uncheck()
    assert converted(page).get_attribute("download") == "talk-bdl-fast-L20.mp4"


def test_nothing_expires_with_the_servers_files(page, home):
    give(page, "recording", examples.GREETING)
    before = browsers.behind(link := converted(page))
    for folder in (home / "cache").glob("*/*/"):
        shutil.rmtree(folder)
    assert browsers.behind(link) == before == browsers.behind(converted(page))
    assert soundfile.info(io.BytesIO(before)).duration > 3


def test_a_blocked_microphone_is_explained(blank, url):
    page = opened(blank, url, browsers.BLOCKED)
    page.locator("#recording .record-button").click()
    expect(page.locator("#recording")).to_contain_text("Allow it for this site")
    page.get_by_role("tab", name="Live").click()
    page.locator("#live button").click()
    expect(page.locator("#live")).to_contain_text("Allow it for this site")


def go_live(page):
    page.get_by_role("tab", name="Live").click()
    page.locator("#live button").click()
    expect(status := page.locator("#live [role=status]")).to_contain_text("Live, as bdl")
    return status


def test_live_works_on_awkward_devices_and_stops_with_its_tab(blank, url, model, woman):
    page = opened(blank, url, browsers.EAVESDROP, browsers.AWKWARD_DEVICES)
    status = go_live(page)
    choose(page, "ls652")
    expect(status).to_contain_text("Live, as ls652")
    page.wait_for_function("document.querySelector('#live meter').value > 0.3")
    page.wait_for_timeout(6000)
    whole, own, _ = map(int, re.findall(r"\d+", page.locator("#live .delay").inner_text()))
    assert own == pytest.approx(127, abs=2) and own < whole < 2000
    assert abs(browsers.semitones_off(page, model.stream("ls652"), woman)) < 2
    page.get_by_role("tab", name="A recording").click()
    assert page.evaluate("microphone.getTracks().map((track) => track.readyState)") == ["ended"]


def test_live_says_when_the_server_lags_and_when_it_freezes(page, url):
    status = go_live(page)
    try:
        for _ in range(5):
            url.process.send_signal(signal.SIGSTOP)
            page.wait_for_timeout(400)
            url.process.send_signal(signal.SIGCONT)
            page.wait_for_timeout(600)
        expect(page.locator("#live .trouble")).to_contain_text("cannot keep up")
        url.process.send_signal(signal.SIGSTOP)
        expect(status).to_contain_text("stopped answering", timeout=10_000)
        expect(page.locator("#live button")).to_have_text("Start")
    finally:
        url.process.send_signal(signal.SIGCONT)


def test_live_finds_its_socket_inside_an_embed(blank, url, elsewhere):
    script = re.search(r'src="\./(assets/index-[^"]+\.js)"', blank.request.get(url).text())[1]
    elsewhere.page = f'<script type="module" src="{url}/{script}"></script><gradio-app src="{url}"></gradio-app>'
    go_live(opened(blank, elsewhere.url))


def offered(page):
    """How many samplers, and whether there are own voices, the live mode and kept backgrounds."""
    parts = "#sampler input", "#own-voice", "#modes:visible", "#keeping:visible"
    return [page.locator(part).count() for part in parts]


def test_the_papers_checkpoint_is_served_with_only_what_it_can_do(blank, tmp_path):
    with app(tmp_path, (*COMMAND, f"--model={PAPER_CHECKPOINT}")) as address:
        page = opened(blank, address)
        give(page, "recording", examples.GREETING)
        converted(page)
        expect(page.locator("#result h3")).to_have_text("greeting.flac, as bdl")
        assert offered(page) == [1, 0, 0, 0]


def test_a_voices_name_stays_text_and_only_what_works_is_offered(blank, tiny_model, tmp_path):
    tiny_model([HOSTILE, "b"], **LIVE).save_pretrained(tmp_path / "model")
    with app(tmp_path, VOICEGRAD_MODEL=str(tmp_path / "model")) as address:
        page = opened(blank, address)
        expect(page.locator("#in-use")).to_have_text(f"In use: {HOSTILE}")
        give(page, "recording", examples.GREETING)
        converted(page)
        expect(page.locator("#result h3")).to_have_text(f"greeting.flac, as {HOSTILE}")
        assert not page.locator("img[src=x]").count() and page.title() == "VoiceGrad"
        assert offered(page) == [3, 1, 1, 0]
