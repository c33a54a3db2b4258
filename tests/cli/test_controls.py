"""The keys, the monitor and the devices of `voicegrad live`, with a stand-in for sounddevice."""

import errno
import io
import os
import pty
import select
import subprocess
import sys
import termios
import threading
import time
import types
from contextlib import nullcontext

import numpy as np
import pytest

from helpers import RATE, median_pitch, semitones
from voicegrad_hub import VoiceGradError, cli
from voicegrad_hub.audio import devices
from voicegrad_hub.audio.devices import to_pcm
from voicegrad_hub.cli import live_controls as keyboard
from voicegrad_hub.cli.live_controls import Desk, keys_in

APIS = ["MME", "Windows DirectSound", "Windows WASAPI"]
NAMES = {"Microphone (USB)": "input", "CABLE Input (VB-Audio Virtual Cable)": "output", "Speakers (USB)": "output"}


@pytest.fixture
def windows(monkeypatch):
    """As sounddevice's docs describe it there. It yields the streams that were opened."""
    listed = [
        {
            "name": name[: 31 if api == "MME" else None],
            "hostapi": number,
            "max_input_channels": 0,
            "max_output_channels": 0,
        }
        | {f"max_{kind}_channels": 2}
        for number, api in enumerate(APIS)
        for name, kind in NAMES.items()
    ]
    opened = []

    def query_devices(device=None, kind=None):
        if isinstance(device, str):
            raise ValueError(f"No or multiple {kind} devices found for {device!r}")
        return listed if kind is None else listed[device]

    class Stream:
        def __init__(self, rate, size, device, channels, *_, callback, extra_settings=None):
            if (listed[device]["hostapi"] == 2) != (extra_settings == {"auto_convert": True}):
                raise library.PortAudioError("Invalid sample rate, or incompatible host API settings")
            self.device, self.alive, self.heard, self.shape, self.callback = (
                device,
                True,
                [],
                (size, channels),
                callback,
            )
            opened.append(self)

        def run(self):
            while self.alive:
                self.callback(block := np.zeros(self.shape, np.float32), len(block), None, None)
                self.heard.append(block[:, 0])
                time.sleep(0.002)

        def start(self):
            threading.Thread(target=self.run, daemon=True).start()

        def close(self):
            self.alive = False

    defaults = [{"default_input_device": 3 * number, "default_output_device": 3 * number + 2} for number in range(3)]
    library = types.SimpleNamespace(
        query_hostapis=lambda: [{"name": name, **own} for name, own in zip(APIS, defaults, strict=True)],
        query_devices=query_devices,
        InputStream=Stream,
        OutputStream=Stream,
        WasapiSettings=dict,
        PortAudioError=type("PortAudioError", (Exception,), {}),
    )
    monkeypatch.setitem(sys.modules, "sounddevice", library)
    return opened


@pytest.mark.parametrize(("name", "number"), [("CABLE Input", 7), ("cable virtual", 7), (None, 8), ("7", 7), ("1", 1)])
def test_wasapi_is_preferred_and_converts_the_rate(windows, name, number):
    with devices.Loudspeaker(name, 44_100, False).opened():
        assert windows[0].device == number


def test_a_name_that_fits_two_devices_lists_them(windows):
    with (
        pytest.raises(VoiceGradError, match=r"7 \(CABLE.* or 8 \(Speakers"),
        devices.Loudspeaker("e", RATE, False).opened(),
    ):
        pass


@pytest.mark.parametrize("paced", [False, True])
def test_an_output_that_dies_is_named(windows, monkeypatch, paced):
    monkeypatch.setattr(devices, "_PATIENCE", 0.3)
    speaker = devices.Loudspeaker("CABLE", RATE, paced)
    with speaker.opened(), pytest.raises(VoiceGradError, match="output device 'CABLE Input .VB.* stopped"):
        windows[0].alive = False
        for _ in range(200):
            speaker.write(np.zeros(RATE // 100, np.float32))


def piped(monkeypatch, wave):
    monkeypatch.setattr("torch.set_num_threads", lambda count: None)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(to_pcm(wave))))
    return ["live", "--speaker=slt", "--sample-rate=16000", "--input-device=-"]


def test_the_monitor_plays_what_the_cable_gets(windows, man, monkeypatch):
    assert cli.main([*piped(monkeypatch, man[:RATE]), "--output-device=CABLE Input", "--monitor"]) == 0
    cable, monitor = (np.concatenate(stream.heard) for stream in windows)
    assert [stream.device for stream in windows] == [7, 8] and np.count_nonzero(cable) > RATE // 2
    np.testing.assert_array_equal(cable[cable != 0][:8000], monitor[monitor != 0][:8000])


@pytest.mark.parametrize(("code", "status"), [(errno.EPIPE, 0), (errno.EINVAL, 0), (errno.ENOSPC, 1)])
def test_a_closed_pipe_ends_it_quietly_on_windows_too(man, monkeypatch, code, status):
    class Closed(io.BytesIO):
        def write(self, data):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(Closed()))
    assert cli.main([*piped(monkeypatch, man[:RATE]), "--output-device=-"]) == status


def test_no_sequence_is_taken_for_letters():
    assert keys_in("M\x1b[A\x1bOR\x1b[1;5P\xe0K\x00Rq") == ["m", "up", "left", "q"]


def test_what_each_key_sends_out(model, man):
    desk = Desk(model.stream("bdl", seed=0), [(id, id) for id in ("bdl", "slt")], 0, 0, real_voice_key=True)
    speech = man[: 2 * RATE]

    def after(keys, wave=speech):
        for key in keys:
            desk.press(key)
        return desk.mixed(wave)[RATE // 100 :]

    after("")
    low = median_pitch(after("")[RATE // 4 :])
    assert semitones(median_pitch(after("++-+")[RATE // 4 :]), low) == pytest.approx(2, abs=0.8)
    assert semitones(median_pitch(after("n")[RATE // 4 :]), low) > 6 and desk.status() == "slt, pitch +2"
    np.testing.assert_array_equal(after("r"), speech[RATE // 100 :])
    assert "REAL VOICE IS GOING OUT" in desk.status()
    assert not after("m").any() and desk.status().startswith("MUTED")
    assert not after("rm", np.zeros(RATE, np.float32)).any()  # nothing that was said while muted follows late


def test_a_stray_r_changes_nothing(man, monkeypatch, capsysbinary):
    sent = []
    for keys in ([], ["r"]):
        typed = iter([keys])
        monkeypatch.setattr(keyboard, "keyboard", lambda typed=typed: nullcontext(lambda: next(typed, [])))
        assert cli.main([*piped(monkeypatch, man[:RATE]), "--output-device=-", "--seed=0"]) == 0
        sent.append(capsysbinary.readouterr())
    assert any(sent[0].out) and sent[0].out == sent[1].out and b"real voice" not in sent[1].err


def test_keys_reach_it_through_a_terminal_which_is_then_as_it_was():
    ours, theirs = pty.openpty()
    before, shown = termios.tcgetattr(theirs), ""
    code = f"import os; os.open({os.ttyname(theirs)!r}, os.O_RDWR); from voicegrad_hub import cli; exit(cli.main())"
    command = [sys.executable, "-c", code, "live", "--speaker=slt", "--input-device=-", "--output-device=-"]
    command += ["--real-voice-key"]
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": theirs}
    with subprocess.Popen(command, start_new_session=True, bufsize=0, **streams) as live:
        try:
            for key, words in (
                ("", "Keys:"),
                ("n", "p239, pitch +0"),
                ("r", "\x1b[1;37;41m!! YOUR REAL"),
                ("q", "Converted"),
            ):
                os.write(ours, key.encode())
                deadline = time.monotonic() + 60
                while words not in shown:
                    assert time.monotonic() < deadline, shown
                    if select.select([ours], [], [], 0.2)[0]:
                        shown += os.read(ours, 4096).decode()
                    elif key and live.poll() is None:
                        live.stdin.write(bytes(960))
            assert live.wait(30) == 0 and termios.tcgetattr(theirs) == before
        finally:
            live.kill()
