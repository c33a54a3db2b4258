"""`voicegrad export`: its graph in ONNX Runtime, its page in Chromium, and that page as a Space."""

import contextlib
import errno
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import onnx
import onnxruntime
import pytest
import soundfile
import soxr
from huggingface_hub import SpaceCard
from playwright.sync_api import expect

import browsers
from calls import EVENTS
from helpers import (
    HOSTILE,
    LIVE,
    RATE,
    ROOT,
    TEXT,
    cer,
    commands,
    decibels,
    formant_rise,
    lag,
    median_pitch,
    resampled,
    semitones,
)
from voicegrad_hub import VoiceGradWarning, cli, examples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.writing import TAG
from voicegrad_hub.export import folder as export_folder
from voicegrad_train.evaluation import judges

pytestmark = pytest.mark.filterwarnings("ignore:The page will load")
GRAPH_OF = "voicegrad_hub.export.graph.graph_of"


@pytest.fixture(scope="module")
def larger(model):
    return model.with_voice(HOSTILE, model.learn_voice(examples.WOMAN))


@pytest.fixture(scope="module")
def folder(larger, tmp_path_factory):
    larger.save_pretrained((home := tmp_path_factory.mktemp("export")) / "model")
    with contextlib.chdir(home):
        assert cli.main([*commands("docs/browser.md")[0][1:], "--model", "model"]) == 0
    return home / "page"


def runner(folder):
    """Gives a function from 16 kHz samples and an id to their conversion, in step with them."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "stream.onnx", options)
    sizes, files = (
        {each.name: each.shape[0] for each in session.get_inputs()},
        json.loads((folder / "voices.json").read_text()),
    )
    late = round(48_000 * float(session.get_modelmeta().custom_metadata_map["lag"]))

    def convert(wave, id="slt"):
        wide, state, made = resampled(wave, 48_000), np.zeros(sizes["state"], np.float32), []
        voice = np.fromfile(folder / files[id], "<f4")
        for audio in np.pad(wide, (0, late + -(len(wide) + late) % sizes["audio"])).reshape(-1, sizes["audio"]):
            converted, state = session.run(
                ["converted", "next_state"], {"audio": audio, "state": state, "voice": voice}
            )
            made.append(converted)
        return soxr.resample(np.concatenate(made)[late:][: len(wide)], 48_000, RATE)

    return convert


@pytest.fixture(scope="module")
def convert(folder):
    return runner(folder)


def streamed(model, wave, id):
    stream, wide = model.stream(id, sample_rate=48_000, seed=0), resampled(wave, 48_000)
    return soxr.resample(np.concatenate([stream.push(wide), stream.flush()])[-len(wide) :], 48_000, RATE)


def test_the_graph_keeps_its_contract(folder, larger):
    model = onnx.load(folder / "stream.onnx")
    onnx.checker.check_model(model)
    ends = {each.name: each.type.tensor_type for each in (*model.graph.input, *model.graph.output)}
    assert list(ends) == ["audio", "state", "voice", "converted", "next_state"]
    assert all(
        end.elem_type == onnx.TensorProto.FLOAT and [d.dim_value > 0 for d in end.shape.dim] == [True]
        for end in ends.values()
    )
    assert list(json.loads((folder / "voices.json").read_text())) == larger.speakers
    content = (folder / "stream.onnx").read_bytes()
    assert len(content) < 30e6 and str(ROOT).encode() not in content


@pytest.mark.parametrize("id", ["slt", HOSTILE], ids=["offered", "added"])
def test_the_graph_gives_what_the_stream_gives(convert, larger, man, id):
    ours, theirs = convert(man, id), streamed(larger, man, id)
    assert cer(ours, TEXT["man"]) == pytest.approx(cer(theirs, TEXT["man"]), abs=4)  # their noise differs
    assert judges.voice_print([ours]) @ judges.voice_print([theirs]) > 0.98
    assert decibels(ours) == pytest.approx(decibels(theirs), abs=0.2)
    assert lag(theirs[RATE // 10 :], ours) == pytest.approx(0.1, abs=0.002)


@pytest.mark.parametrize("event", EVENTS, ids=lambda event: event.__name__)
def test_the_graph_follows_a_call(convert, man, woman, event):
    event(convert, man, woman)


def test_the_benchmark_times_it(folder, capsys):
    assert cli.main(["benchmark", "--exported", str(folder), "--rounds", "1"]) == 0
    assert all(float(cell) > 0 for cell in capsys.readouterr().out.splitlines()[-1].strip("|").split("|"))


def test_silence_stays_silent_and_a_bad_sample_does_no_lasting_harm(convert, man):
    made = convert(np.r_[np.zeros(RATE), np.nan, man[: 3 * RATE]].astype(np.float32))
    assert not made[: RATE // 2].any() and decibels(made[RATE:]) == pytest.approx(decibels(man[: 3 * RATE]), abs=3)


def test_the_docs_loop_runs_without_pytorch_or_this_package(folder, man):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/browser.md").read_text(), re.DOTALL)
    soundfile.write(folder.parent / "in.wav", resampled(man, 48_000), 48_000)
    barred = "import sys; sys.modules['torch'] = sys.modules['voicegrad_hub'] = None\n"
    subprocess.run([sys.executable, "-c", barred + code], cwd=folder.parent, check=True)
    assert (
        cer(soxr.resample(soundfile.read(folder.parent / "out.wav", dtype="float32")[0], 48_000, RATE), TEXT["man"])
        < 10
    )


def test_an_added_voice_and_no_top_band_and_then_a_static_space(tiny_model, man, tmp_path, hub, monkeypatch, capsys):
    model = tiny_model(added_voices=1, **{**LIVE, "top_band_blocks": 0})
    model._networks.streaming_encoder.outlet.bias.data[-1] = 9  # everything is speech
    model._networks.voices.weights[1] *= 10
    model.save_pretrained(tmp_path / "model")
    hub.attach(monkeypatch)
    monkeypatch.setenv("PATH", "")
    command = ["push-space", "me/page", "--static", "--model", str(tmp_path / "model")]
    assert cli.main([*command, "--public"]) == 0
    assert re.search(r"(?s)jsDelivr.*me/page is public.*--private.*added voices.*'b'", capsys.readouterr().err)
    space = hub.repos["space", "me/page"]
    assert SpaceCard(space.files["README.md"].decode()).data.sdk == "static" and "index.html" in space.files
    for name, content in space.files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    with pytest.warns(VoiceGradWarning, match="no top band"):
        theirs = {id: model.mel((RATE, streamed(model, man[:RATE], id))).mean(1) for id in "ab"}
    ours = model.mel((RATE, runner(tmp_path)(man[:RATE], "b"))).mean(1)
    assert np.abs(ours - theirs["b"]).mean() < 0.5 * np.abs(ours - theirs["a"]).mean()

    model.without_voice("b").save_pretrained(tmp_path / "model")
    monkeypatch.setattr(GRAPH_OF, lambda step: b"")  # tracing it again would show nothing new
    assert cli.main(command) == 0
    left = [json.loads(space.files["voices.json"])["a"]]
    assert [name for name in space.files if "voices/" in name] == left
    assert cli.main(["export", *command[3:], "--output", str(tmp_path)]) == 0
    assert [f"voices/{file.name}" for file in (tmp_path / "voices").iterdir()] == left
    assert "--bind 127.0.0.1" in capsys.readouterr().err


def test_an_export_that_fills_the_disk_leaves_the_old_page(tiny_model, tmp_path, monkeypatch, capsys):
    def page():
        return {file: file.read_bytes() for file in (tmp_path / "page").rglob("*") if file.is_file()}

    def write(path, content):
        if next(rooms) < 0:
            path.write_bytes(content[:1])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        path.write_bytes(content)

    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(GRAPH_OF, lambda step: b"")
    command = ["export", "--model", str(tmp_path / "model"), "--output", str(tmp_path / "page")]
    (model := tiny_model("abc", **LIVE)).save_pretrained(tmp_path / "model")
    assert cli.main(command) == 0
    old = page()
    model.without_voice("a").save_pretrained(tmp_path / "model")
    monkeypatch.setattr(export_folder, "write_durably", write)
    for files_that_fit in range(len(old) - 1):
        rooms = itertools.count(files_that_fit - 1, -1)
        assert cli.main(command) == 1 and "No space left" in capsys.readouterr().err
        assert page() == old


def test_what_cannot_be_exported_says_what_to_do(tiny_model, tmp_path, monkeypatch, capsys):
    def refusal(*options):
        assert cli.main(["export", "--output", str(tmp_path / "out"), *options]) == 1
        return capsys.readouterr().err

    tiny_model().save_pretrained(tmp_path / "old")
    assert re.search("cannot convert live.*bundled checkpoint", refusal("--model", str(tmp_path / "old")))
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    monkeypatch.setattr(
        "voicegrad_hub.export.folder.require", sys.modules["voicegrad_hub.support.optional"].require.__wrapped__
    )
    assert "`export` extra" in refusal() and not (tmp_path / "out").exists()
    (tmp_path / "out").mkdir()
    (tmp_path / "out/index.html").write_text("mine")
    assert "its index.html would be lost" in refusal()


@pytest.fixture(scope="module")
def url(folder):
    class Quiet(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=folder.parent)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/page/"
        server.shutdown()


@pytest.fixture
def page(browser, folder):
    if not shutil.which("npm"):
        pytest.skip("the page's runtime comes from npm's cache")
    assert (folder / export_folder.FOLDER).is_dir(), "run `make browser-runtime`"
    with browser.new_context(viewport={"width": 360, "height": 740}) as context:
        yield context.new_page()


def opened(page, url, *scripts):
    for script in scripts:
        page.add_init_script(script)
    page.goto(url)
    expect(page.locator("#live")).to_be_enabled()


# The worker's messages also go to `window.answers`, and `window.fromWorker(message)` feigns one.
WATCHED_WORKER = """
window.answers = [];
Worker = class extends Worker {
  set onmessage(hear) { window.fromWorker = (data) => hear({ data }); super.onmessage = hear; }
  postMessage(message, transfer) {
    const [job, port] = message;
    if (job !== "live" || !port) return super.postMessage(message, transfer);
    const { port1, port2 } = new MessageChannel(); // sits between the audio thread and the worker
    [window.asked, window.answers] = [[], []];
    port.onmessage = ({ data }) => [asked.push(Array.from(data.samples)), port1.postMessage(data)];
    port1.onmessage = ({ data }) => [answers.push([data.stamp, Array.from(data.samples)]), port.postMessage(data)];
    super.postMessage(["live", port2], [port2]);
  }
};
"""
NOT_SOUND = {"name": "a.m4a", "mimeType": "audio/mp4", "buffer": b"not sound"}


def test_a_visitor_talks_by_the_keyboard_and_no_request_is_made(page, url, model, woman):
    opened(page, url, browsers.EAVESDROP, browsers.AWKWARD_DEVICES, WATCHED_WORKER)
    requests = []
    page.context.on(
        "request", lambda request: request.url.startswith(("blob:", "data:")) or requests.append(request.url)
    )
    for key in ("Tab", *["ArrowDown"] * 4, "Tab", "Tab", "ArrowRight", "ArrowRight", "Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#status")).to_contain_text("Live, as Man, deep (ls652)")
    page.wait_for_function("document.getElementById('level').value > 0.3")
    page.wait_for_function("asked.length * 1536 > 9 * 48000")
    assert 140 < int(page.locator("#delay").inner_text().split()[0]) < 2000
    assert "%" in page.locator("#load").inner_text()
    assert abs(browsers.semitones_off(page, model.stream("ls652", pitch_shift=2), woman)) < 1.5
    # A busy machine skips blocks. What the worker made is judged against the stream's conversion of the same blocks.
    asked, (stamps, made) = (
        np.float32(browsers.value(page, "asked")),
        zip(*browsers.value(page, "answers"), strict=True),
    )
    kept = asked[[place for stamp in stamps if (place := (stamp - stamps[0]) // 1536) < len(asked)]].ravel()
    wanted = model.stream("ls652", pitch_shift=2, sample_rate=48_000).push(kept)
    ours, theirs = (cer(soxr.resample(np.float32(x).ravel(), 48_000, RATE), TEXT["woman"]) for x in (made, wanted))
    assert ours < theirs + 12 and len(kept) > asked.size / 4
    page.evaluate(browsers.UNPLUG)
    expect(page.locator("#status")).to_contain_text("The microphone was unplugged")
    assert not requests and page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_clip_is_converted_with_a_blocked_microphone_and_outlasts_an_unreadable_file(page, url, woman):
    opened(page, url, browsers.BLOCKED)
    page.locator("#live").click()
    expect(page.locator("#status")).to_contain_text("Allow it for this site")
    page.locator("#voice").select_option(HOSTILE)
    page.locator("#file").set_input_files(examples.MAN)
    audio = browsers.sound_behind(page.locator("#save"))
    assert cer(audio, TEXT["man"]) < 10 and abs(semitones(median_pitch(audio), median_pitch(woman))) < 2
    assert TAG.encode() in browsers.behind(page.locator("#save"))
    page.locator("#file").set_input_files(NOT_SOUND)
    expect(page.locator("#clip-status")).to_contain_text("cannot read a.m4a as sound. Save it as WAV or MP3")
    expect(page.locator("#caption")).to_have_text(f"man, as {HOSTILE}.")
    assert page.title() == "VoiceGrad" and not page.locator("img").count()
    page.locator("#formants").fill("-3")
    page.locator("#file").set_input_files(examples.MAN)
    expect(page.locator("#save")).to_have_attribute("download", re.compile("-formants-3.wav$"))
    assert formant_rise(audio, browsers.sound_behind(page.locator("#save"))) == pytest.approx(-3, abs=0.75)


def test_going_live_on_a_slow_machine_keeps_the_clip_and_the_place_of_stop(page, url, man, tmp_path):
    # The page is slow to link the worker, as under a throttled processor, so the first blocks come to the page.
    late = "const post = MessagePort.prototype.postMessage; MessagePort.prototype.postMessage = function (...all) { setTimeout(() => post.apply(this, all), 500); };"  # noqa: E501
    opened(page, url, WATCHED_WORKER, late)
    soundfile.write(tmp_path / "short.wav", man[: 2 * RATE], RATE)
    page.locator("#file").set_input_files(tmp_path / "short.wav")
    expect(page.locator("#caption")).to_contain_text("short, as")
    page.locator("#live").click()
    page.wait_for_function("answers.length > 0")
    place = page.locator("#live").evaluate("(button) => button.offsetTop")
    for load in (2, 0.1):
        page.evaluate("(load) => fromWorker({ load })", load)
        expect(page.locator("#slow")).to_be_visible()
        assert page.locator("#live").evaluate("(button) => button.offsetTop") == place
    page.locator("#live").click()
    assert page.locator("#clip-status").inner_text() == ""
    page.locator("#voice").select_option("slt")
    page.locator("#again").click()
    expect(page.locator("#caption")).to_have_text("short, as Woman, even melody (slt).")


def test_a_long_file_is_seen_to_be_read_and_can_be_cancelled_and_a_voice_can_be_heard(page, url, model, man, tmp_path):
    held = "const read = File.prototype.arrayBuffer; File.prototype.arrayBuffer = async function () { await window.hold; return read.call(this); };"  # noqa: E501
    opened(page, url, held)
    soundfile.write(tmp_path / "long.wav", np.tile(man, 90), RATE)
    page.evaluate("void (window.hold = new Promise((go) => (window.release = go)))")
    page.locator("#file").set_input_files(tmp_path / "long.wav")
    expect(page.locator("#clip-status")).to_have_text("Reading long.wav…")
    page.evaluate("release()")
    page.wait_for_function("document.getElementById('converting').value > 0")
    page.locator("#cancel").click()
    expect(page.locator("#clip-status")).to_have_text("Cancelled.")
    page.locator("#voice").select_option("ls652")
    page.locator("#hear").click()  # this would wait for minutes behind the long file
    page.wait_for_function("document.getElementById('sample').src")
    heard, wanted = browsers.sound_behind(page.locator("#sample")), streamed(model, read(examples.GREETING), "ls652")
    assert abs(semitones(median_pitch(heard), median_pitch(wanted))) < 1
    expect(page.locator("#outcome")).to_be_hidden()


def test_a_recording_shows_its_time_outlasts_a_dropped_file_and_tells_of_its_limit(page, url, folder):
    script = (folder / "page.js").read_text().replace("RECORDING_SECONDS = 60", "RECORDING_SECONDS = 8")
    page.route("**/page.js", lambda route: route.fulfill(body=script, content_type="text/javascript"))
    opened(page, url)
    page.locator("#record").click()
    expect(page.locator("#timer")).to_have_text(re.compile("[1-7] of 8 s"))
    page.locator("#file").set_input_files(examples.MAN)
    expect(page.locator("#clip-status")).to_contain_text("Still recording")
    assert cer(browsers.sound_behind(page.locator("#save")), TEXT["woman"]) < 20
    expect(page.locator("#clip-status")).to_have_text("The recording stopped at the limit of 8 s.")


def test_a_failed_or_damaged_download_is_told_plainly_and_so_is_a_revoked_permission(page, url, folder):
    graph = (folder / "stream.onnx").read_bytes()
    page.route("**/stream.onnx", lambda route: route.abort(), times=1)
    page.add_init_script(browsers.AWKWARD_DEVICES + "navigator.permissions.query = async () => ({ state: 'denied' });")
    page.goto(url)
    expect(page.locator("#loading")).to_have_text(
        "Could not download stream.onnx. Check the connection, and try again."
    )
    for name, content in (("stream.onnx", graph[:-9] + bytes(9)), ("page.json", b"<html>")):
        page.route(f"**/{name}", lambda route, _, content=content: route.fulfill(body=content), times=1)
        page.locator("#retry").click()
        expect(page.locator("#loading")).to_have_text(f"{name} arrived damaged. Try again.")
    page.locator("#retry").click()
    page.locator("#live").click()
    expect(page.locator("#status")).to_contain_text("Live, as")
    page.evaluate(browsers.UNPLUG)
    expect(page.locator("#status")).to_contain_text("The microphone is blocked")
