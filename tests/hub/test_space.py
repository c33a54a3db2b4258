"""`voicegrad push-space`."""

import importlib.metadata
import json
import tomllib

import pytest
from huggingface_hub import SpaceCard

from helpers import LIVE, ROOT
from voicegrad_hub.cli import main
from voicegrad_hub.export import cache
from voicegrad_hub.hub import space


@pytest.fixture
def push(here, tiny_model):
    tiny_model().push_to_hub("me/voices")
    return lambda *options: main(["push-space", "me/demo", "--model", "me/voices", *options])


def card(hub):
    return SpaceCard(hub.repos["space", "me/demo"].files["README.md"].decode())


def test_a_space_names_its_model_and_leaves_gradio_to_the_hub(here, push, capsys):
    assert push() == 0
    assert capsys.readouterr().out.strip() == f"{here.url}/spaces/me/demo"
    pushed, data = here.repos["space", "me/demo"], card(here).data
    assert pushed.variables == {"VOICEGRAD_MODEL": "me/voices"}
    assert (data.sdk, data.app_file, data.models, data.python_version) == ("gradio", "app.py", ["me/voices"], "3.12")
    assert data.sdk_version == importlib.metadata.version("gradio")
    assert b"\ngradio" not in pushed.files["requirements.txt"]
    assert not [name for name in pushed.files if name.endswith((".safetensors", ".pyc"))]


@pytest.mark.parametrize("installed", [None, "5.49.1", "7.0.0.dev1"])
def test_without_a_fit_gradio_the_oldest_release_that_will_do_is_named(monkeypatch, installed):
    def version(name):
        if installed is None:
            raise importlib.metadata.PackageNotFoundError(name)
        return installed

    monkeypatch.setattr(importlib.metadata, "version", version)
    named = SpaceCard(space._files("me/voices")["README.md"].decode()).data.sdk_version
    demo = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["demo"]
    assert named.count(".") == 2 and f"gradio>={named.removesuffix('.0')}" in demo


def test_paid_hardware_is_told_to_sleep(here, push, capsys):
    for options, expected in (
        (["t4-small"], 900),
        (["t4-small", "--sleep-time", "300"], 300),
        (["l4x1", "--sleep-time", "-1"], -1),
        (["zero-a10g"], None),
    ):
        assert push("--hardware", *options) == 0
        pushed = here.repos["space", "me/demo"]
        assert (pushed.hardware, pushed.sleep_time) == (options[0], expected)
        assert ("charges" in capsys.readouterr().err) == (expected is not None)


def test_a_sleep_time_that_cannot_be_kept_is_refused(here, push, capsys):
    assert push("--sleep-time", "300") == 1 and "needs paid --hardware" in capsys.readouterr().err
    assert push("--hardware", "t4-small", "--sleep-time", "0") == 1 and "above 0" in capsys.readouterr().err
    assert ("space", "me/demo") not in here.repos


def test_a_free_account_is_told_what_is_free(here, push, capsys):
    here.paying = False
    assert push() == 1
    message = capsys.readouterr().err
    assert "--hardware zero-a10g" in message and "Subscribe first." in message
    assert push("--hardware", "zero-a10g") == 0


def test_a_spaces_own_title_and_text_are_kept(here, push):
    push()
    files = here.repos["space", "me/demo"].files
    files["README.md"] = b"---\ntitle: Our choir\nsdk_version: '6.33'\n---\nSing along.\n"
    assert push() == 0
    assert (card(here).data.title, card(here).text.strip()) == ("Our choir", "Sing along.")
    assert card(here).data.sdk_version == importlib.metadata.version("gradio")


def test_visitors_own_voices_can_be_turned_off(here, push):
    assert push("--no-own-voices") == push() == 0
    assert here.repos["space", "me/demo"].variables["VOICEGRAD_OWN_VOICES"] == "off"


def test_the_live_tabs_export_is_made_once_and_loses_a_removed_voice(
    here, push, tiny_model, tmp_path, monkeypatch, capsys
):
    def export(checkpoint, output):
        exports.append(ids := [voice["id"] for voice in json.loads((checkpoint / "config.json").read_text())["voices"]])
        (output / "voices").mkdir(parents=True)
        (output / "voices.json").write_text(json.dumps({id: f"voices/{id}.f32" for id in ids}))
        for id in ids:
            (output / f"voices/{id}.f32").touch()

    def voices():
        return sorted(name for name in here.repos["space", "me/demo"].files if name.startswith("live/voices/"))

    exports = []
    monkeypatch.setattr(cache, "_export_apart", export)
    (model := tiny_model(["stays", "goes"], **LIVE)).push_to_hub("me/voices")
    assert push() == push() == 0
    assert voices() == ["live/voices/goes.f32", "live/voices/stays.f32"] and len(exports) == 1
    model.without_voice("goes").save_pretrained(tmp_path / "smaller")
    assert main(["push", "me/voices", "--model", str(tmp_path / "smaller")]) == push() == 0
    assert voices() == ["live/voices/stays.f32"]
    assert "The history of me/demo still holds the removed voices ('goes')" in capsys.readouterr().err
