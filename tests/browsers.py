"""Chromium, with a recording for its microphone and no way off this machine."""

import base64
import io
import json
import re
import shutil
from contextlib import contextmanager

import numpy as np
import soundfile
import soxr
from playwright.sync_api import expect, sync_playwright

from helpers import RATE, median_pitch, resampled, semitones

expect.set_options(timeout=60_000)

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
BLOCKED = "navigator.mediaDevices.getUserMedia = async () => { throw new DOMException('Denied', 'NotAllowedError'); };"
# The microphone's stream is kept in `window.microphone`. A context starts suspended, as in Safari, and runs at a
# studio card's rate unless it asks for another.
AWKWARD_DEVICES = """
const ask = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
navigator.mediaDevices.getUserMedia = async (wanted) => (window.microphone = await ask(wanted));
window.AudioContext = class extends AudioContext {
  constructor(options) { super({ sampleRate: 192000, ...options }); window.context = this; this.suspend(); }
};
"""
UNPLUG = "microphone.getAudioTracks()[0].dispatchEvent(new Event('ended'))"


@contextmanager
def chromium(folder, speech):
    soundfile.write(file := folder / "speech.wav", resampled(np.pad(speech, (RATE, 20 * RATE)), 48_000), 48_000)
    flags = [
        "--use-fake-device-for-media-stream",
        "--use-fake-ui-for-media-stream",
        f"--use-file-for-fake-audio-capture={file}",
        "--disable-quic",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium") or shutil.which("chromium-browser"), args=flags
        )


def value(page, expression):
    """`page.evaluate` takes half a minute over a million numbers."""
    return json.loads(page.evaluate(f"JSON.stringify({expression})"))


def played(page):
    return soxr.resample(np.float32(value(page, "played.flat()")), page.evaluate("rate"), RATE)


def semitones_off(page, stream, speech):
    """What was played, against a stream's own pitch for that speech, which at first is only near the voice's."""
    return semitones(median_pitch(played(page)), median_pitch(stream.push(np.pad(speech, RATE))))


def behind(link):
    """The bytes that a link or a player leads to."""
    expect(link).to_have_attribute("src" if link.evaluate("(it) => 'src' in it") else "href", re.compile("."))
    read = """async (link) => {
      const [reader, blob] = [new FileReader(), await (await fetch(link.href ?? link.src)).blob()];
      await new Promise((done) => [(reader.onload = done), reader.readAsDataURL(blob)]);
      return reader.result.split(",").pop();
    }"""
    return base64.b64decode(link.evaluate(read))


def sound_behind(link):
    audio, rate = soundfile.read(io.BytesIO(behind(link)), dtype="float32")
    return soxr.resample(audio, rate, RATE)
