"""The stage that fits the kernel readout."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
import torch.nn.functional as F
from safetensors.torch import load_file

from helpers import RATE, SECOND_GENERATION
from voicegrad_hub import VoiceGrad
from voicegrad_train.cli import main
from voicegrad_train.training.kernel import spherical_k_means

RECIPE = """start_from = "bundled"
keep_voices = true
[data]
voices = "voices"
[[stages]]
name = "kernel"
kind = "kernel"
steps = 2
"""


@pytest.fixture
def pair(model, project, woman, man):
    """A checkpoint with two of the shipped voices, and other people's recordings under their names."""
    for name in set(model.speakers) - {"bdl", "slt"}:
        model = model.without_voice(name)
    model.save_pretrained("parent")
    for name, wave in (("bdl", man), ("slt", woman)):
        Path("two", name).mkdir(parents=True)
        soundfile.write(f"two/{name}/a.wav", wave, RATE)
    Path("recipe.toml").write_text(RECIPE.replace("bundled", "parent").replace('"voices"', '"two"'))
    return model


def test_it_draws_each_voice_towards_its_recordings_and_changes_nothing_else(pair, woman, capsys):
    assert main(["fit", "recipe.toml", "--output", "out"]) == 0
    before, after = load_file("parent/model.safetensors"), load_file("out/model.safetensors")
    changed = {name for name in before if not torch.equal(before[name], after[name])}
    assert changed == {"kernel.centres", "kernel.usual_pitch", "score.kernels"}
    real, fitted = pair.mel((RATE, woman)), VoiceGrad.from_pretrained("out")
    ours, theirs = (
        np.abs(each.convert((RATE, woman), "slt", intonation="exact").mel - real)[:, real.max(0) > -1.7].mean()
        for each in (fitted, pair)
    )
    assert ours < 0.85 * theirs

    soundfile.write("two/bdl/a.wav", np.zeros(3 * RATE), RATE)
    assert main(["fit", "recipe.toml", "--output", "silent"]) == 1
    assert "Cannot fit the voice 'bdl'" in capsys.readouterr().err


@pytest.mark.parametrize(("kind", "kept"), [("encoder", False), ("tracker", True)])
def test_its_weights_go_when_the_acoustic_model_is_trained_again(project, tiny_model, kind, kept):
    shape = {**SECOND_GENERATION, "kernel_centres": 8}
    parent = tiny_model(["her", "him"], **shape)
    parent._networks.speakers.kernels += 0.5
    parent.save_pretrained("parent")
    assert main(project([kind], steps=1, top='start_from = "parent"\nkeep_voices = true', **shape)) == 0
    assert load_file("out/model.safetensors")["score.kernels"].any() == kept


@pytest.mark.parametrize(
    ("change", "message"),
    [({"kinds": ["kernel"]}, "needs model.kernel_centres"), ({"kernel_centres": 8}, "needs model.reference_blocks")],
)
def test_what_it_needs_is_named(project, capsys, change, message):
    assert main(project(**change)) == 1
    assert message in capsys.readouterr().err


def test_k_means_finds_the_clusters_and_copes_with_few_points():
    generator = torch.Generator().manual_seed(0)
    truth = torch.eye(8)[:2]
    points = F.normalize(truth.repeat(200, 1) + 0.1 * torch.randn(400, 8, generator=generator))
    assert (spherical_k_means(points, 2, 10, generator) @ truth.T).amax(0).min() > 0.995
    torch.testing.assert_close(spherical_k_means(points[:3], 7, 2, generator).norm(dim=1), torch.ones(7))
