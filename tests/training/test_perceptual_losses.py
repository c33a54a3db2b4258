"""Stages that learn from how their own conversions are heard."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from helpers import LIVE, late_loss
from voicegrad_train.cli import main
from voicegrad_train.objectives.perceptual import articulation, word_axes

HEARD = "conversions = 3\nwords_weight = 10\nlikeness_weight = 10"


def train(project, output, pace=""):
    arguments = project(["speaker"], steps=16, output=output, **LIVE)
    with open("recipe.toml", "a") as recipe:
        for kind, own in (("conversion", "drift_weight = 1"), ("live", "")):
            recipe.write(f'[[stages]]\nname = "{kind}"\nkind = "{kind}"\nsteps = 16\nbatch = 3\nframes = 40\n')
            recipe.write(f"warmup = 1\n{HEARD}\n{own}\n{pace}\n")
    assert main(arguments) == 0


def test_words_and_likeness_are_learned_and_the_voices_stay(project):
    train(project, "out")
    train(project, "still", "learning_rate = 0")
    assert main(project(["speaker"], steps=16, output="deaf", extra="learning_rate = 0", **LIVE)) == 0
    assert late_loss("out", "speaker", "speaker") < late_loss("deaf", "speaker", "speaker")
    for stage, name in (("conversion", "words"), ("live", "words"), ("live", "likeness")):
        assert late_loss("out", stage, name) < late_loss("still", stage, name), (stage, name)
    ours, still = (load_file(f"{output}/model.safetensors") for output in ("out", "still"))
    changed = {".".join(name.split(".")[:2]) for name in ours if not torch.equal(ours[name], still[name])}
    assert {"score.encoder", "talker.stack"} <= changed
    assert not [name for name in changed if name.startswith(("vocoder", "reference", "score.voices", "score.style"))]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kinds": ["conversion"]}, "needs a words_weight or a likeness_weight"),
        ({"kinds": ["conversion"], "extra": "likeness_weight = 1"}, "needs an earlier stage of the kind speaker"),
        ({"kinds": ["vocoder"], "extra": "words_weight = 1"}, "unknown key 'stages[0].words_weight'"),
        ({"kinds": ["conversion"], "extra": "words_weight = 1", "network": "unet"}, "U-Net has no encoder"),
    ],
)
def test_what_cannot_be_heard_is_refused(project, capsys, change, message):
    assert main(project(**change)) == 1
    assert message in capsys.readouterr().err


def test_one_speaker_cannot_be_told_apart(project, capsys):
    arguments = project(["speaker"], top='voices = [{ id = "him" }]')
    Path("recipe.toml").write_text(Path("recipe.toml").read_text().replace('background = "others"', ""))
    assert main(arguments) == 1
    assert "needs at least two" in capsys.readouterr().err


def test_the_word_axes_drop_what_changes_between_hearings():
    torch.manual_seed(0)
    words, sizes = torch.randn(4000, 2) * torch.tensor([1.0, 0]), torch.tensor([0.1, 3.0])
    one, other = (words + sizes * torch.randn(4000, 2) for _ in range(2))
    steady, unsteady = word_axes(one - other, one).norm(dim=1) * one.std(0)
    assert steady > 0.5 and unsteady < 0.01


def test_a_fixed_colour_and_loudness_are_no_articulation():
    ripple = torch.cos(torch.pi * 6 * (torch.arange(80) + 0.5) / 80)
    movement = torch.tensor([1.0, -1] * 10)[None, :, None] * ripple
    mel = movement + torch.randn(80) + torch.randn(1, 20, 1)
    torch.testing.assert_close(articulation(mel, torch.ones(1, 20)), movement, atol=1e-4, rtol=0)
