"""A save that stops anywhere leaves the old checkpoint or the new."""

import errno
import os
import resource
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count

import pytest

from voicegrad_hub import VoiceGradError
from voicegrad_hub.cli import main
from voicegrad_hub.hub import saving
from voicegrad_hub.hub.checkpoint import fingerprint, read_checkpoint
from voicegrad_hub.networks.config import write_config
from voicegrad_hub.support import files

FILES = ["README.md", "config.json", "model.safetensors"]


def identity(model):
    return model._config, fingerprint(model._networks)


def opened(folder):
    config, networks = read_checkpoint(folder)
    return config, fingerprint(networks)


def listing(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@contextmanager
def before_each_line(action):
    """Of the code that writes files."""

    def trace(frame, event, _):
        if frame.f_code.co_filename in (saving.__file__, files.__file__):
            action()
            return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(earlier)


def left_by_kills(model, folder):
    """A copy of every state that the folder passes through, which is what a kill would leave."""
    states = []
    with before_each_line(lambda: (now := listing(folder)) in states or states.append(now)):
        model.save_pretrained(folder)
    for number, state in enumerate(states):
        (copy := folder.with_name(f"{folder.name}-{number}")).mkdir()
        for name, content in state.items():
            (copy / name).write_bytes(content)
        yield copy


@pytest.fixture
def halfway(tiny_model, saved):
    """New weights beside the old config.json."""
    old = listing(saved)
    return next(
        folder
        for folder in left_by_kills(tiny_model(["c"]), saved)
        if listing(folder)["model.safetensors"] != old["model.safetensors"]
    )


@pytest.mark.parametrize("change", [{"voices": "abc"}, {"voices": "xy"}, {"voices": "ba", "width": 32}])
def test_a_kill_at_any_point_leaves_the_old_checkpoint_or_the_new(tiny_model, saved, change):
    old, new = identity(tiny_model()), tiny_model(**change)
    found = [opened(folder) for folder in left_by_kills(new, saved)]
    switch = found.index(identity(new))
    assert switch > 2 and found == [old] * switch + [identity(new)] * (len(found) - switch)


def test_so_does_a_second_kill_and_the_next_save_clears_up(tiny_model, halfway):
    old, new = identity(tiny_model(["c"])), tiny_model("abc")
    for folder in left_by_kills(new, halfway):
        assert opened(folder) in (old, identity(new))
        new.save_pretrained(folder)
        assert sorted(name for name in listing(folder) if "config" in name or "model" in name) == FILES[1:]


def test_the_command_lists_the_voices_that_would_load(halfway, capsys):
    assert main(["speakers", "--model", str(halfway)]) == 0
    assert capsys.readouterr().out == "c  about c\n"


def test_a_waiting_config_never_hides_files_that_were_written_later(tiny_model, halfway, tmp_path):
    renamed = tiny_model(["d"])
    write_config(halfway / "config.json", renamed._config)
    assert opened(halfway) == identity(renamed)
    tiny_model().save_pretrained(tmp_path / "backup")
    shutil.copytree(tmp_path / "backup", halfway, dirs_exist_ok=True)
    assert opened(halfway) == identity(tiny_model())


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_an_error_at_any_step_leaves_three_ordinary_files(tiny_model, saved, monkeypatch, call, error):
    old, new, real = tiny_model(), tiny_model("abc"), getattr(os, call)
    for failing in count():
        old.save_pretrained(saved)
        calls = count()

        def fail(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                raise error
            return real(*arguments)

        with monkeypatch.context() as patch, suppress(VoiceGradError, KeyboardInterrupt):
            patch.setattr(os, call, fail)
            new.save_pretrained(saved)
        assert sorted(listing(saved)) == FILES and opened(saved) in (identity(old), identity(new))
        if next(calls) <= failing:
            break
    assert failing >= 3


def test_a_write_that_runs_out_of_room_changes_nothing(tiny_model, saved):
    before, new, limits = listing(saved), tiny_model("abc"), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(VoiceGradError, match="Cannot save the model.*too large"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
            new.save_pretrained(saved)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert listing(saved) == before


def test_saves_at_the_same_time_take_turns(tiny_model, saved):
    models = [tiny_model("abcde"[:n]) for n in range(1, 5)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda model: model.save_pretrained(saved), models * 3))
    assert opened(saved) in map(identity, models)
