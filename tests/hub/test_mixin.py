"""What people who know other models on the Hub, and other PyTorch modules, will try."""

import copy
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, load_model

from voicegrad_hub import VoiceGrad, VoiceGradError, cli, examples
from voicegrad_hub.cli import publish
from voicegrad_hub.networks import cpu
from voicegrad_hub.support import devices


def audio(model):
    return model.convert(examples.GREETING, "a", seed=0).audio


@pytest.mark.parametrize("option", ["config", "model_card_kwargs", "push_to_hbu", "private"])
def test_an_option_that_would_do_nothing_is_refused(tiny_model, tmp_path, option):
    with pytest.raises(TypeError, match=option):
        tiny_model().save_pretrained(tmp_path, **{option: True})
    assert not list(tmp_path.iterdir())


def test_a_misspelt_option_stops_a_push(here, tiny_model, tmp_path):
    with pytest.raises(TypeError, match="privat"):
        tiny_model().save_pretrained(tmp_path / "voices", push_to_hub=True, privat=True)
    assert not here.requests


def test_patterns_choose_what_is_pushed_and_deleted(here, tiny_model):
    tiny_model().push_to_hub("me/voices", allow_patterns="*.json")
    repo = here.repos["model", "me/voices"]
    assert sorted(repo.files) == ["config.json"]
    repo.files.update({"old.bin": b"old", "notes.txt": b"mine"})
    tiny_model().push_to_hub("me/voices", ignore_patterns=["*.md"], delete_patterns="*.bin")
    assert sorted(repo.files) == ["config.json", "model.safetensors", "notes.txt"]


def test_map_location_is_taken(saved):
    assert next(VoiceGrad.from_pretrained(saved, map_location="meta").parameters()).is_meta
    with pytest.raises(VoiceGradError, match="only one"):
        VoiceGrad.from_pretrained(saved, map_location="meta", device="cpu")


def test_either_set_of_keys_loads(tiny_model, saved):
    file, expected = saved / "model.safetensors", tiny_model().state_dict()
    tensors = load_file(file)
    for load in (
        lambda model: model.load_state_dict(expected),
        lambda model: model.load_state_dict(tensors),
        lambda model: load_model(model, file),
        lambda model: torch.nn.Sequential(model).load_state_dict({f"0.{key}": tensors[key] for key in tensors}),
    ):
        model = tiny_model()
        for tensor in model.state_dict().values():
            tensor.zero_()
        load(model)
        torch.testing.assert_close(model.state_dict(), expected, rtol=0, atol=0)
    with_hifigan = VoiceGrad(model._config, model._networks, "auto", torch.nn.Linear(1, 1))
    assert not with_hifigan.load_state_dict(tensors).missing_keys
    del tensors["voices.pitch_range"]
    with pytest.raises(RuntimeError, match="Missing.*pitch_range"):
        model.load_state_dict(tensors)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_weights_of_another_type_convert_as_their_values_do(tiny_model, dtype):
    model = tiny_model().to(dtype)
    assert np.array_equal(audio(model), audio(tiny_model().to(dtype).float()))
    assert next(model.parameters()).dtype == dtype


def test_a_callers_autocast_changes_nothing(tiny_model):
    expected = audio(tiny_model())
    cpu._works.cache_clear()  # its trial must not fall under the autocast either
    with torch.autocast("cpu"):
        assert np.array_equal(audio(tiny_model()), expected)
        assert torch.is_autocast_enabled("cpu")


def test_a_model_that_has_run_can_be_pickled_and_copied(tiny_model):
    expected = audio(model := tiny_model())
    assert np.array_equal(audio(pickle.loads(pickle.dumps(model))), expected)
    assert np.array_equal(audio(copy.deepcopy(model)), expected)


@pytest.mark.parametrize(("device", "shared"), [("mps", False), ("cpu", True)])
def test_threads_take_turns_only_on_mps(tiny_model, device, shared):
    def could_start():
        if free := devices._mps_turn.acquire(blocking=False):
            devices._mps_turn.release()
        return free

    engine = tiny_model()._engine()
    engine.device = torch.device(device)
    with ThreadPoolExecutor(1) as other:
        with engine.running(), engine.running():
            assert other.submit(could_start).result() == shared
        assert other.submit(could_start).result()


@pytest.mark.parametrize(
    ("cuda", "mps", "expected"), [(True, True, "cuda"), (False, True, "mps"), (False, False, "cpu")]
)
def test_the_best_device_is_picked(monkeypatch, cuda, mps, expected):
    monkeypatch.setattr("torch.cuda.is_available", lambda: cuda)
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: mps)
    assert devices.pick_device("auto").type == expected


@pytest.mark.parametrize(
    ("name", "message"), [("abacus", "Unknown device"), ("cuda:1", "last CUDA device is cuda:0"), ("xla", "no xla")]
)
def test_a_device_that_is_not_there_is_refused(monkeypatch, name, message):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 1)
    with pytest.raises(VoiceGradError, match=message):
        devices.pick_device(name)


def test_a_pull_request_can_be_against_a_branch(here, tiny_model):
    tiny_model().push_to_hub("me/voices", branch="next", create_pr=True)
    repo = here.repos["model", "me/voices"]
    assert repo.pull_requests == ["next"] and not repo.commits[repo.branches["next"]] and not repo.files
    assert "model.safetensors" in repo.commits[repo.branches["refs/pr/1"]]


def test_push_says_who_can_see_which_voices_before_it_uploads(here, tiny_model, tmp_path, monkeypatch):
    tiny_model(added_voices=1).save_pretrained(tmp_path)
    told = []
    monkeypatch.setattr(publish, "say", lambda words: told.append((words, len(here.blobs))))

    def push(repo_id, *options):
        told.clear()
        assert cli.main(["push", repo_id, "--model", str(tmp_path), *options]) == 0
        return " ".join(words for words, _ in told)

    assert re.fullmatch(r"me/a is public.*--private.*belong to their speakers: 'b'\.", push("me/a", "--public"))
    assert [uploaded for _, uploaded in told] == [0, 0]
    assert "me/b is private" in push("me/b") and "me/b is private" in push("me/b", "--public")
    assert b"belongs to its speaker" in here.repos["model", "me/a"].files["README.md"]
