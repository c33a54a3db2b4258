"""The demo's page, in a real browser, as a new visitor would try it."""

import re
import shutil
import sys
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

import browsers
from films import film, pictures
from helpers import (
    HOSTILE,
    PAPER_CHECKPOINT,
    RATE,
    ROOT,
    TEXT,
    app,
    cer,
    encode,
    formant_rise,
    median_pitch,
    resampled,
    semitones,
)
from voicegrad_hub import examples
from voicegrad_hub.audio.reading import read

SECONDS = 9
COMMAND = ("-m", "voicegrad_hub.cli", "demo", f"--max-seconds={SECONDS}", "--max-megabytes=2")


@pytest.fixture(scope="module")
def url(home):
    with app(home, COMMAND, VOICEGRAD_LIVE="on") as address:
        yield address


@pytest.fixture
def blank(browser):
    with browser.new_context(viewport={"width": 1280, "height": 800}) as context:
        yield context.new_page()


def opened(page, url, *scripts):
    for script in scripts:
        page.add_init_script(script)
    page.goto(url)
    expect(page.locator("#sample #duration")).to_have_text("0:04")
    return page


@pytest.fixture
def page(blank, url):
    return opened(blank, url)


def give(page, box, file):
    """Upload a file in place of what the component has."""
    if (clear := page.locator(f"#{box}").get_by_label("Clear", exact=True)).count():
        clear.click()
    if (upload := page.locator(f"#{box}").get_by_label("Upload file", exact=True)).count():
        upload.click()
    page.locator(f"#{box} input[type=file]").set_input_files(file)
    expect(page.locator(f"#{box} a[download], #{box} video").first).to_be_attached()


def choose(page, label):
    page.locator("#voice input").click()
    page.get_by_role("option", name=label).click()


def converted(page, name, button="#convert", box="#result"):
    """Press the button, and give the link to the result, which must have this name."""
    page.locator(button).click()
    expect(link := page.locator(f"{box} a[download]")).to_have_attribute("download", name)
    return link


def refusal(page, words):
    page.locator("#convert").click()
    expect(page.locator("#refusal")).to_contain_text(words)
    expect(page.locator("#refusal p")).to_be_in_viewport()


def test_an_example_gives_sound_in_one_click_with_everything_in_view(page, url):
    page.get_by_text("A man:").click()
    expect(page.locator("#caption")).to_have_text("man.flac, as Man, even melody (bdl) · fast · L′ 20")
    for part in ("#speech", "#voice", "#convert", "#result", "#own-file", "#agreed"):
        expect(page.locator(part)).to_be_in_viewport(ratio=1)
    expect(page.locator("#result #time")).not_to_have_text("0:00")  # it plays by itself
    assert cer(browsers.sound_behind(page.locator("#result a[download]")), TEXT["man"]) < 6
    assert page.get_by_role("link", name="Annealed Langevin").get_attribute("href").endswith("arxiv.org/abs/2010.02977")
    assert b"## Figures" in browsers.behind(page.get_by_role("link", name="this model"))


def test_a_recording_is_converted_on_a_phone(blank, url):
    blank.set_viewport_size({"width": 375, "height": 667})
    page = opened(blank, url)
    refusal(page, "Record or upload some speech first")
    choose(page, "Man, deep (ls652)")
    page.locator("#speech").get_by_role("button", name="Record", exact=True).click()
    expect(page.locator("#speech")).to_contain_text(re.compile(r"0:0[89]|0:1"))
    page.locator("#speech").get_by_role("button", name="Stop", exact=True).click()
    expect(page.locator("#speech a[download]")).to_be_attached()  # it has been uploaded
    expect(page.locator("#refusal")).to_have_text("")
    audio = browsers.sound_behind(converted(page, re.compile("-ls652-fast-L20.wav")))
    assert cer(audio, TEXT["woman"]) < 15 and abs(semitones(median_pitch(audio), 95)) < 1.5
    expect(page.locator("#result")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_sampler_brings_its_own_level_and_its_steps_can_be_seen(page):
    give(page, "speech", examples.GREETING)
    page.get_by_label("(dpm)").check()
    expect(level := page.locator("#level input[type=number]")).to_have_value("11")
    expect(page.locator("#sampler")).to_contain_text("the new voice's melody")
    level.fill("3")
    page.get_by_text("More settings").click()
    expect(page.locator("#shift")).to_be_hidden()
    page.locator("#bnf input").uncheck()
    converted(page, "greeting-bdl-dpm-L3-no-bnf.wav")
    expect(page.locator("#caption")).to_contain_text("dpm · L′ 3 · no BNF")
    expect(page.locator("#steps")).to_contain_text("Step 3 of 3")


def test_a_voice_of_ones_own_needs_consent_is_learned_once_and_can_be_downloaded(page, home, model, woman, tmp_path):
    give(page, "speech", examples.GREETING)
    give(page, "own-file", encode(tmp_path / "her.webm", woman, "webm", "libopus"))
    expect(page.locator("#own-message")).to_contain_text("its owner agreed")
    page.locator("#agreed input").check()
    expect(page.locator("#voice input")).to_have_value("Your voice (her)")
    with page.expect_download() as download:
        page.locator("#own-download").click()
    download.value.save_as(tmp_path / "again.voice")
    assert download.value.suggested_filename == "her.voice" and model.load_voice(tmp_path / "again.voice").seconds > 4
    for clip in (home / "cache").rglob("her.webm"):
        clip.write_bytes(b"")  # it is not read again
    audio = browsers.sound_behind(converted(page, "greeting-her-fast-L20.wav"))
    assert abs(semitones(median_pitch(audio), median_pitch(woman))) < 1
    choose(page, "(ls652)")
    converted(page, "greeting-ls652-fast-L20.wav")

    give(page, "own-file", tmp_path / "again.voice")
    expect(page.locator("#own-message")).to_contain_text("its owner agreed")
    expect(page.locator("#own-download")).to_be_hidden()
    page.locator("#agreed input").check()
    expect(page.locator("#voice input")).to_have_value("Your voice (again)")
    page.locator("#agreed input").uncheck()
    expect(page.locator("#voice input")).to_have_value("Man, even melody (bdl)")


def test_a_new_voice_needs_no_consent_and_can_be_made_larger(page, model, tmp_path):
    page.locator("#new-voice").click()
    expect(page.locator("#voice input")).to_have_value(re.compile(r"A new voice \(new-\d+\)"))
    expect(page.locator("#new-sample #time")).to_have_text(re.compile("0:0[1-4]"), timeout=15_000)  # it plays by itself
    with page.expect_download() as download:
        page.locator("#own-download").click()
    download.value.save_as(tmp_path / "nobody.voice")
    assert not model.load_voice(tmp_path / "nobody.voice").needs_consent
    give(page, "own-file", tmp_path / "nobody.voice")
    expect(page.locator("#voice input")).to_have_value("Your voice (nobody)")
    give(page, "speech", examples.GREETING)
    page.get_by_text("More settings").click()
    page.locator("#formants input[type=number]").fill("-3")
    larger = browsers.sound_behind(converted(page, "greeting-nobody-fast-L20-formants-3.wav"))
    plain = model.convert(examples.GREETING, model.load_voice(tmp_path / "nobody.voice"), sample_rate=RATE).audio
    assert formant_rise(plain, larger) == pytest.approx(-3, abs=0.75)


def test_a_refusal_leaves_the_recording_and_the_last_result(page, home, tmp_path):
    give(page, "speech", examples.GREETING)
    before = browsers.behind(link := converted(page, "greeting-bdl-fast-L20.wav"))
    soundfile.write(tmp_path / "silence.wav", np.random.default_rng(0).normal(0, 1e-4, 96_000), 48_000)
    give(page, "speech", tmp_path / "silence.wav")
    refusal(page, "There is no speech in that recording. Check the microphone")
    expect(page.locator("#speech a[download]")).to_have_attribute("href", re.compile("/silence.wav$"))
    give(page, "speech", {"name": "broken.wav", "mimeType": "audio/wav", "buffer": b"not sound"})
    expect(page.locator("#refusal")).to_have_text("")
    refusal(page, re.compile("it is not audio.*choose another file"))
    assert browsers.behind(link) == before
    expect(page.locator("#caption")).to_contain_text("greeting.flac")

    for folder in (home / "cache").glob("*/*/"):
        shutil.rmtree(folder)
    refusal(page, "The server has deleted that recording")
    page.get_by_text("A woman:").click()
    expect(link).to_have_attribute("download", "woman-bdl-fast-L20.wav")


def test_a_video_comes_back_as_a_video_and_a_long_one_as_its_start(page, man, tmp_path):
    stereo = np.stack([resampled(man, 48_000)] * 2, axis=1)
    page.get_by_role("tab", name="Video").click()
    give(page, "video", source := film(tmp_path / "talk.mp4", stereo))
    link = converted(page, "talk-bdl-fast-L20-background.mp4", "#convert-video", "#result-video")
    (made := tmp_path / "made.mp4").write_bytes(browsers.behind(link))
    assert pictures(made) == pictures(source) and cer(read(made), TEXT["man"]) < 8

    give(page, "video", film(tmp_path / "long.mp4", np.tile(stereo, (3, 1))))
    converted(page, "long-bdl-fast-L20-background.mp4", "#convert-video", "#result-video")
    expect(page.locator("#caption")).to_contain_text(f"Only the first {SECONDS} seconds were converted.")
    made.write_bytes(browsers.behind(link))
    assert len(read(made)) / RATE == pytest.approx(SECONDS, abs=0.1)
    assert len(pictures(made)) / 25 == pytest.approx(SECONDS, abs=0.2)


@pytest.mark.skipif(not shutil.which("npm"), reason="the page's runtime comes from npm's cache")
def test_live_runs_in_the_browser_in_a_learned_voice_and_stops_with_its_tab(blank, url, model):
    page = opened(blank, url, browsers.AWKWARD_DEVICES)
    give(page, "own-file", examples.WOMAN)
    expect(page.locator("#own-message")).to_contain_text("its owner agreed")
    page.locator("#agreed input").check()
    expect(page.locator("#voice input")).to_have_value("Your voice (woman)")
    page.get_by_role("tab", name="Live").click()
    live = page.frame_locator("#live-page")
    expect(live.locator("#live")).to_be_enabled(timeout=600_000)  # the export may still be under way
    sent = []
    page.on("request", lambda request: request.post_data_buffer and sent.append(request.url))
    page.on("websocket", sent.append)
    live.locator("#file").set_input_files(examples.GREETING)
    wanted = model.stream(model.learn_voice(examples.WOMAN)).push(np.pad(read(examples.GREETING), (0, RATE)))
    assert abs(semitones(median_pitch(browsers.sound_behind(live.locator("#save"))), median_pitch(wanted))) < 1
    live.locator("#live").click()
    expect(live.locator("#status")).to_contain_text("Live, as Your voice (woman)")
    expect(live.locator("#delay")).to_contain_text("ms")
    assert not sent
    page.get_by_role("tab", name="A recording").click()
    expect(page.locator("#live-page")).to_have_count(0)


def test_the_papers_checkpoint_is_served_with_only_what_it_can_do(blank, tmp_path):
    with app(tmp_path, (*COMMAND, f"--model={PAPER_CHECKPOINT}"), VOICEGRAD_LIVE="on") as address:
        page = opened(blank, address)
        give(page, "speech", examples.GREETING)
        converted(page, "greeting-bdl-dpm-L11.wav")
        offered = page.locator("#sampler input"), page.locator("#own-file"), page.get_by_role("tab", name="Live")
        assert [part.count() for part in offered] == [1, 0, 0]


def test_names_stay_text_and_gradio_reloads_an_edited_app(blank, tiny_model, tmp_path):
    tiny_model([HOSTILE, "b"]).save_pretrained(tmp_path / "model")
    (script := tmp_path / "app.py").write_text((ROOT / "app.py").read_text())
    command = ("-c", "from gradio.cli import cli; cli()", "app.py")
    path = {"PATH": f"{sys.prefix}/bin"}
    with app(tmp_path, command, VOICEGRAD_MODEL=str(tmp_path / "model"), **path) as address:
        page = opened(blank, address)
        edit = "or None)\nimport gradio\nwith demo:\n    gradio.Markdown('Edited')"
        script.write_text(script.read_text().replace("or None)", edit))
        for _ in range(12):  # an edit is missed until Gradio has begun to watch
            if page.get_by_text("Edited").count():
                break
            script.touch()
            with suppress(AssertionError):
                expect(page.get_by_text("Edited")).to_be_visible(timeout=5000)
        expect(page.get_by_text("Edited")).to_be_visible()
        give(page, "speech", examples.GREETING)
        converted(page, re.compile("fast-L20.wav"))
        expect(page.locator("#caption")).to_contain_text(f"as about {HOSTILE} ({HOSTILE})")
        assert not page.locator("img[src=x]").count() and page.title() == "VoiceGrad"
