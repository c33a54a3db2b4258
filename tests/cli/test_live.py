"""`voicegrad live`: on pipes, on a sound server of the test's own, and without one."""

import builtins
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest
import soundfile
import soxr

from helpers import RATE, median_pitch, resampled, semitones
from voicegrad_hub import cli
from voicegrad_hub.audio.devices import Backlog, from_pcm, pcm_blocks, to_pcm
from voicegrad_train.evaluation import judges

LIVE = [sys.executable, "-m", "voicegrad_hub.cli", "live"]
PIPES = ["--input-device", "-", "--output-device", "-"]


def heed_ctrl_c():
    """A shell's background job hands on an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_a_pipe_gives_what_the_stream_gives(model, man):
    pcm, options = to_pcm(man[: 2 * RATE]), ["--speaker", "slt", "--sample-rate", "16000", "--seed", "1"]
    done = subprocess.run([*LIVE, *PIPES, *options], input=pcm + b"\0", capture_output=True, check=True)
    stream = model.stream("slt", seed=1)
    expected = np.concatenate([stream.push(from_pcm(pcm)), stream.flush()])
    np.testing.assert_allclose(from_pcm(done.stdout), expected, atol=2e-3)
    assert b"Converted 2.0 s" in done.stderr and b"dropouts 0" in done.stderr


def test_a_pipe_answers_before_it_ends_and_ctrl_c_ends_it_cleanly():
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*LIVE, *PIPES, "--speaker", "slt"], preexec_fn=heed_ctrl_c, **streams) as process:
        process.stdin.write(bytes(960))
        process.stdin.flush()
        assert process.stdout.read(960) == bytes(960)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
        assert b"Traceback" not in process.stderr.read()


def test_a_sample_may_be_split_between_reads(man):
    class Trickle:
        pieces = iter([to_pcm(man[5000:5100])[i : i + 7] for i in range(0, 207, 7)])

        def read1(self, size):
            return next(self.pieces)

    np.testing.assert_allclose(np.concatenate(list(pcm_blocks(Trickle()))), man[5000:5100], atol=1e-4)


@pytest.mark.parametrize("stall", [0.1, 0.18, 3])
def test_after_a_dropout_the_delay_is_what_it_was(stall):
    backlog, delays, held = Backlog(1000), [], []
    for tick in range(1, 800):  # 10 ms each; a sample's value is the moment that it was made
        held.append(np.arange(10, dtype=np.float32) + 10 * tick)
        while held and not 100 <= tick < 100 + 100 * stall:
            backlog.put(held.pop(0))
        delays.append(10 * tick - backlog.play(10)[0])
    assert backlog.dropouts >= 1
    assert delays[90] == 40 and 0 <= delays[-1] <= 50


def test_a_microphone_that_nobody_reads_keeps_only_the_latest():
    backlog = Backlog(1000)
    for tick in range(500):
        backlog.put(np.full(10, tick, np.float32))
    assert len(samples := backlog.take_all()) <= 200 and samples[-1] == 499 and backlog.dropouts


@pytest.mark.parametrize(("error", "advice"), [(ImportError, "`live` extra"), (OSError, "libportaudio2")])
def test_what_is_missing_is_named(monkeypatch, capsys, error, advice):
    def importing(name, *more, usual=builtins.__import__, **options):
        if name == "sounddevice":
            raise error("not found")
        return usual(name, *more, **options)

    monkeypatch.setattr(builtins, "__import__", importing)
    assert cli.main(["live", "--list-devices"]) == 1
    assert advice in capsys.readouterr().err


@pytest.fixture
def pulse():
    """The environment of a PulseAudio server with two null sinks, `room` and `cable`."""
    if not shutil.which("pulseaudio"):
        pytest.skip("PulseAudio is not installed")
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        private = {"PULSE_SERVER": f"unix:{folder}/s", "PULSE_RUNTIME_PATH": folder, "PULSE_STATE_PATH": folder}
        environment = {**os.environ, **private, "PULSE_SOURCE": "room.monitor", "PULSE_SINK": "cable"}
        modules = [f"module-null-sink sink_name={name} rate=48000 norewinds=1" for name in ("room", "cable")]
        modules.append(f"module-native-protocol-unix socket={folder}/s auth-anonymous=1 auth-cookie-enabled=0")
        command = ["pulseaudio", "-n", "--exit-idle-time=-1", *(f"--load={module}" for module in modules)]
        with subprocess.Popen(command, env={**environment, "HOME": folder}, stderr=subprocess.DEVNULL) as server:
            try:
                while not os.path.exists(f"{folder}/s"):
                    assert server.poll() is None
                    time.sleep(0.05)
                yield environment
            finally:
                server.kill()


def test_from_a_microphone_to_a_cable_on_a_real_sound_server(pulse, model, man, tmp_path):
    assert "pulse" in subprocess.check_output([*LIVE, "--list-devices"], env=pulse, text=True)
    wrong = subprocess.run([*LIVE, "--speaker=slt", "--output-device=nonesuch"], env=pulse, capture_output=True)
    assert wrong.returncode == 1 and b"'nonesuch'" in wrong.stderr and b"--list-devices" in wrong.stderr

    soundfile.write(tmp_path / "man.wav", resampled(np.pad(man, RATE), 48_000), 48_000)
    command = [*LIVE, "--speaker=slt", "--input-device=pulse", "--output-device=pulse"]
    record = ["parec", "--device=cable.monitor", "--format=s16le", "--channels=1", "--rate=48000", "--latency-msec=50"]
    with subprocess.Popen(command, env=pulse, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c) as live:
        try:
            assert any("Live at 48000 Hz" in line for line in live.stderr)
            with (
                (tmp_path / "cable").open("wb") as cable,
                subprocess.Popen(record, env=pulse, stdout=cable) as recorder,
            ):
                subprocess.run(["paplay", "--device=room", tmp_path / "man.wav"], env=pulse)
                recorder.terminate()
            live.send_signal(signal.SIGINT)
            assert live.wait(30) == 0 and "dropouts" in live.stderr.read()
        finally:
            live.kill()
    heard = soxr.resample(from_pcm((tmp_path / "cable").read_bytes()), 48_000, RATE)
    assert abs(semitones(median_pitch(heard), float(model._networks.voices.pitch_range[7, 0]))) < 2.5
    ours, target, source = (
        judges.voice_print([wave]) for wave in (heard, model.convert((RATE, man), "slt", seed=0).audio, man)
    )
    assert ours @ target > ours @ source + 0.1
