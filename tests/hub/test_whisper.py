"""The content encoder's download heeds `from_pretrained`'s options."""

import pickle

import numpy as np
import pytest

from stand_in_hub import TOKEN, Repo
from voicegrad_hub import VoiceGrad, VoiceGradError, examples
from voicegrad_hub.cli import main
from voicegrad_hub.hub.whisper import REVISIONS

NAME = "openai/whisper-base"


@pytest.fixture
def convert(here, tiny_model, tiny_whisper, tmp_path):
    """Loads a model and uses it. The stand-in has a tiny Whisper at the pinned commit, and a spoilt one after it."""
    commits = {
        REVISIONS[NAME]: {"model.safetensors": (tiny_whisper / "model.safetensors").read_bytes()},
        "1" * 40: {"model.safetensors": b"spoilt"},
    }
    here.repos["model", NAME] = Repo(private=False, commits=commits, branches={"main": "1" * 40})
    tiny_model(content_model=NAME).save_pretrained(tmp_path / "model")

    def run(**options):
        model = VoiceGrad.from_pretrained(tmp_path / "model", **options)
        model.convert(examples.GREETING, "a")
        return model

    return run


def downloads(hub):
    return sum(method == "GET" and "/resolve/" in path for method, path in hub.requests)


def test_the_pinned_commit_is_downloaded_once(here, convert):
    convert()
    assert downloads(here) == 1
    here.requests.clear()
    convert()
    assert not here.requests


def test_local_files_only_asks_the_hub_nothing(here, convert, tmp_path):
    with pytest.raises(VoiceGradError, match=f"content encoder '{NAME}'.*local_files_only"):
        convert(local_files_only=True)
    assert not here.requests
    convert()
    here.requests.clear()
    convert(local_files_only=True, cache_dir=tmp_path / "empty")
    assert not here.requests


def test_the_cache_and_the_token_are_the_callers(here, convert, tmp_path, monkeypatch):
    here.repos["model", NAME].private = True
    with pytest.raises(VoiceGradError, match="content encoder.*401"):
        convert(token=False)
    monkeypatch.setenv("HF_TOKEN", "hf_wrong")
    model = convert(token=TOKEN, cache_dir=tmp_path / "cache")
    assert list((tmp_path / "cache").rglob("model.safetensors")) and not list(here.home.rglob("model.safetensors"))
    assert TOKEN.encode() not in pickle.dumps(model)


def test_force_download_does_so_once_and_a_derived_model_shares_the_encoder(here, convert):
    convert()
    model = convert(force_download=True)
    assert downloads(here) == 2
    derived = VoiceGrad(model._config, model._networks, model._precision, None, model._whisper)
    assert derived._engine().encoder() is model._engine().encoder()
    assert next(model.to("meta")._engine().encoder().parameters()).is_meta
    assert downloads(here) == 2


def test_a_dropped_connection_gets_a_message_and_can_be_tried_again(here, convert, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda seconds: None)  # the client's pauses between tries
    here.dropping = True
    with pytest.raises(VoiceGradError, match="Cannot get the content encoder.*closed connection"):
        convert()
    here.dropping = False
    assert convert().speakers == ["a", "b"]


def test_a_downloaded_folder_converts_the_same_without_the_hub(model, tmp_path, monkeypatch):
    wanted = model.convert(examples.GREETING, "slt", seed=0).audio
    assert main(["download", "--output", str(tmp_path / "saved")]) == 0
    folder = (tmp_path / "saved").rename(tmp_path / "moved")
    assert sum(file.stat().st_size for file in folder.rglob("*")) < 130e6
    assert "Copyright (c) 2022 OpenAI" in (folder / "whisper/LICENSE").read_text()
    for name in ("hf_hub_download", "try_to_load_from_cache"):
        monkeypatch.setattr(f"huggingface_hub.{name}", lambda *_, **__: pytest.fail("The Hub was asked"))
    loaded = pickle.loads(pickle.dumps(VoiceGrad.from_pretrained(folder)))
    np.testing.assert_array_equal(loaded.convert(examples.GREETING, "slt", seed=0).audio, wanted)


def test_another_encoders_copy_is_not_used(here, convert, tiny_model, tmp_path):
    tiny_model().save_pretrained(tmp_path / "other", offline=True)
    (tmp_path / "other/whisper").rename(tmp_path / "model/whisper")
    convert()
    assert downloads(here) == 1
