"""A real person's voice reaches a public repository only when that is asked for."""

import json
import re

import pytest

from stand_in_hub import Repo
from voicegrad_hub import VoiceGrad, VoiceGradError, VoiceGradWarning, examples
from voicegrad_hub.cli import main
from voicegrad_hub.export import folder

pytestmark = pytest.mark.filterwarnings("error::voicegrad_hub.VoiceGradWarning")
WAYS = ["push", "push_to_hub", "save_pretrained", "space", "static"]


@pytest.fixture
def push(request, here, tmp_path, monkeypatch, capsys):
    """Pushes a model from the Hub's me/source to me/target, and gives the refusal if there is one."""

    def exported(config, networks):  # the graph takes long to trace, and plays no part here
        names = {id: f"voices/{id}.f32" for id in config.speakers}
        return {"voices.json": json.dumps(names).encode(), **dict.fromkeys(names.values(), b"voice")}

    def run(model, private=None, source_is_private=False):
        here.repos.pop(("model", "me/source"), None)
        model.push_to_hub("me/source", private=False)
        here.repos["model", "me/source"].private = source_is_private
        way, flags = request.param, {None: [], True: ["--private"], False: ["--public"]}[private]
        if way in ("push", "space", "static"):
            command = {"push": ["push"], "space": ["push-space"], "static": ["push-space", "--static"]}[way]
            failed = main([*command, "me/target", "--model", "me/source", *flags])
            run.said = capsys.readouterr().err
            return run.said if failed else None
        loaded = VoiceGrad.from_pretrained("me/source")
        try:
            if way == "push_to_hub":
                loaded.push_to_hub("me/target", private=private)
            else:
                loaded.save_pretrained(tmp_path / "saved", repo_id="me/target", push_to_hub=True, private=private)
        except VoiceGradError as error:
            return str(error)

    monkeypatch.setattr(folder, "exported", exported)
    run.target = "space" if request.param in ("space", "static") else "model", "me/target"
    return run


@pytest.mark.parametrize("push", WAYS, indirect=True)
@pytest.mark.parametrize(
    ("added", "source_is_private", "asked", "private"),
    [
        (0, False, None, False),
        (1, False, None, True),
        (0, True, None, True),
        (0, False, True, True),
        (1, True, False, False),
    ],
)
def test_a_new_repositorys_visibility(here, push, tiny_model, added, source_is_private, asked, private):
    assert push(tiny_model(added_voices=added), asked, source_is_private) is None
    assert here.repos[push.target].private == private and here.repos[push.target].files


@pytest.mark.parametrize("push", WAYS, indirect=True)
@pytest.mark.parametrize(
    ("added", "source_is_private", "asked", "cause"),
    [
        (0, False, True, "private was asked for"),
        (1, False, None, r"added voices \('b'\).*--public"),
        (0, True, None, "me/source, which is private.*--public"),
    ],
)
def test_nothing_private_is_sent_to_a_public_repository(here, push, tiny_model, added, source_is_private, asked, cause):
    here.repos[push.target] = Repo(private=False)
    assert re.search(f"already public.*{cause}", push(tiny_model(added_voices=added), asked, source_is_private))
    assert here.repos[push.target] == Repo(private=False)
    assert not [path for method, path in here.requests if "me/target" in path and method != "GET"]
    assert push(tiny_model(added_voices=added), False, source_is_private) is None
    assert here.repos[push.target].files


@pytest.mark.parametrize("push", WAYS, indirect=True)
def test_nor_to_one_whose_visibility_cannot_be_read(here, push, tiny_model):
    here.repos[push.target], here.secretive = Repo(private=True), True
    assert "does not say whether it is private" in push(tiny_model(), True)
    assert here.repos[push.target] == Repo(private=True)


@pytest.fixture(scope="module")
def with_her(model):
    """Made before the stand-in takes the Hub's place, since learning needs Whisper."""
    return model.with_voice("her", model.learn_voice(examples.WOMAN))


def test_a_learned_voice_makes_a_push_private_and_a_private_source_is_remembered(with_her, here):
    with_her.push_to_hub("me/hers")
    VoiceGrad.from_pretrained("me/hers").without_voice("her").push_to_hub("me/fewer")
    assert here.repos["model", "me/hers"].private and here.repos["model", "me/fewer"].private


@pytest.mark.parametrize("push", ["push", "static"], indirect=True)
def test_a_removed_voice_is_said_to_stay_in_history(push, tiny_model):
    assert push(tiny_model("ab")) is push(tiny_model("abc")) is None and "history" not in push.said
    assert push(tiny_model("ac")) is None
    kind = ", repo_type='space'" * (push.target[0] == "space")
    assert "still holds the removed voices ('b')" in push.said
    assert f"super_squash_history('me/target'{kind})" in push.said


def test_so_it_is_in_python_and_on_a_branch(here, tiny_model):
    tiny_model().push_to_hub("me/voices", branch="new")
    with pytest.warns(VoiceGradWarning, match=r"\('a'\).*super_squash_history\('me/voices', branch='new'\)"):
        tiny_model().without_voice("a").push_to_hub("me/voices", branch="new")
