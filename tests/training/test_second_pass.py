"""The stage in which the acoustic model learns in one pass what a second would change."""

from pathlib import Path

import pytest
import soundfile
import torch
from safetensors.torch import load_file

from helpers import RATE, SECOND_GENERATION
from voicegrad_hub import VoiceGrad
from voicegrad_hub.audio.mel import cosines
from voicegrad_hub.networks.pitch import Pitch, pitch_input
from voicegrad_hub.networks.voices import signature
from voicegrad_train.cli import main
from voicegrad_train.objectives.second_pass import wanted_change

RECIPE = """start_from = "parent"
keep_voices = true
[data]
voices = "two"
background = "stranger"
views = 1
background_views = 1
own_view = false
[[stages]]
name = "twice"
kind = "second_pass"
steps = 12
batch = 4
learning_rate = 6e-4
warmup = 1
average = 0
"""


def test_it_learns_the_wanted_change_and_all_that_was_fitted_stays(model, project, man, woman):
    for name in set(model.speakers) - {"bdl", "slt"}:
        model = model.without_voice(name)
    model.save_pretrained("parent")
    for folder, wave in (("two/bdl", man[:RATE]), ("two/slt", woman[:RATE]), ("stranger/one", woman[: 2 * RATE])):
        Path(folder).mkdir(parents=True)
        soundfile.write(f"{folder}/a.wav", wave, RATE)
    Path("recipe.toml").write_text(RECIPE)
    assert main(["fit", "recipe.toml", "--output", "out", "--cache", "cache"]) == 0

    before, after = load_file("parent/model.safetensors"), load_file("out/model.safetensors")
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed and all(name.startswith("score.encoder.") or "_inlet." in name for name in changed)
    assert before.keys() == after.keys()
    parent, child = model._networks, VoiceGrad.from_pretrained("out")._networks
    assert signature(child) == signature(parent)

    (file,) = Path("cache").glob("*-clean-*")
    (plain,) = Path("cache").glob("*-plain.*")  # only the stranger's clip is heard as it is
    clip, words = load_file(file.with_stem(file.stem.split("-")[0])), parent.acoustic.content_width
    own, copy = (load_file(each)["content0"].float() for each in (plain, file))
    voice = parent.speakers(torch.tensor([[0.0, 1.0]]))
    pitch = pitch_input(Pitch(clip["f0"][None], clip["voicing"][None]))
    with torch.no_grad():
        twice = parent.acoustic(voice, torch.cat([own[:, :words], copy[:, words:]], dim=1)[None], pitch).mel
        old, new = (each.acoustic(voice, own[None], pitch).mel for each in (parent, child))
    wanted, made = wanted_change((twice - old) * parent.statistics.std), (new - old) * parent.statistics.std
    assert (made - wanted).square().mean() < 0.7 * wanted.square().mean()


@pytest.mark.parametrize(("order", "share"), [(0, 2.5), (1, 2.5), (2, 0.4), (12, 0.4), (13, 2.5), (60, 2.5)])
def test_the_vowels_change_less_than_the_rest(order, share):
    change = torch.from_numpy(cosines(range(order, order + 1)))
    torch.testing.assert_close(wanted_change(change), share * change, atol=1e-4, rtol=0)


def test_it_needs_a_detail_layer(project, capsys):
    assert main(project(["second_pass"])) == 1
    assert "model.detail_layer" in capsys.readouterr().err


def test_it_needs_speakers_who_are_not_voices(project, capsys):
    arguments = project(["second_pass"], **SECOND_GENERATION)
    Path("recipe.toml").write_text(Path("recipe.toml").read_text().replace('background = "others"\n', ""))
    assert main(arguments) == 1
    assert "needs speakers in data.background" in capsys.readouterr().err
