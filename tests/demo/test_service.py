"""The demo's parts that need no server: warnings, the device's note and the sweeper."""

import os
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import gradio as gr
import pytest
import torch

from helpers import HOSTILE
from voicegrad_hub import examples
from voicegrad_hub.demo.api import Api
from voicegrad_hub.demo.server import device_note
from voicegrad_hub.demo.service import Service
from voicegrad_hub.demo.storage import sweep
from voicegrad_hub.support.errors import VoiceGradWarning


def test_each_visitor_is_shown_their_own_warnings_as_text(tiny_model, tmp_path, monkeypatch):
    model, shown, both_inside = tiny_model(), [], threading.Barrier(2, timeout=60)
    service, convert = Api(Service(model, tmp_path)), model.convert

    def warning_convert(recording, speaker, **settings):
        both_inside.wait()
        for message in (f"{recording} is cut short.", f"{recording} is cut short.", f"{speaker} {HOSTILE}"):
            warnings.warn(message, VoiceGradWarning, stacklevel=1)
        both_inside.wait()
        return convert(recording, speaker, **settings)

    def visit(speaker):
        service.convert(str(examples.GREETING), speaker, progress=None)
        return [message for thread, message in shown if thread == threading.get_ident()]

    monkeypatch.setattr(model, "convert", warning_convert)
    monkeypatch.setattr(gr, "Warning", lambda message, **_: shown.append((threading.get_ident(), message)))
    with ThreadPoolExecutor(2) as pool:
        for speaker, messages in zip("ab", pool.map(visit, "ab"), strict=True):
            assert messages == ["that recording is cut short.", f"{speaker} &lt;{HOSTILE[1:-1]}&gt;"]


def test_a_spaces_idle_gpu_is_pointed_out(monkeypatch):
    monkeypatch.setenv("SPACE_ID", "me/demo")
    monkeypatch.setenv("ACCELERATOR", "none")
    assert device_note(torch.device("cpu")) == "Conversions run on the CPU."
    monkeypatch.setenv("ACCELERATOR", "t4-small")
    assert "not using this Space's t4-small" in device_note(torch.device("cpu"))


@pytest.fixture
def uploads(tmp_path):
    """Files of two servers."""
    files = [tmp_path / f"voicegrad-recordings-{digit * 32}" / name / "a.wav" for digit in "01" for name in "xy"]
    for file in files:
        file.parent.mkdir(parents=True)
        file.touch()
    return files


def test_only_the_demos_old_files_are_swept(uploads, tmp_path):
    (other := tmp_path / "voicegrad-recordings-of-mine").mkdir()
    (other / "a.wav").touch()
    (uploads[1].parent / "link").symlink_to(other)
    later = time.time() + 1000
    os.utime(uploads[1], (later + 1, later + 1))
    sweep(tmp_path, later)
    assert sorted(tmp_path.glob("*/*")) == [uploads[1].parent, other / "a.wav"] and uploads[1].exists()


def test_a_sweep_outlasts_files_that_come_and_go(uploads, tmp_path, monkeypatch):
    unlink = os.unlink

    def amid_traffic(path):
        unlink(path)
        open(f"{path}.new", "w").close()
        raise FileNotFoundError(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "unlink", amid_traffic)
        sweep(tmp_path, time.time() + 1000)
    assert [file.name for file in tmp_path.glob("*/*/*")] == ["a.wav.new"] * len(uploads)
