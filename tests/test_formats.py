"""What a release saved opens in every later one. `formats/N` was written by format N and is never edited."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.networks import voice_file
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import FORMAT_VERSION, Architecture, Config, Voice, read_config
from voicegrad_train.cli import main
from voicegrad_train.evaluation import judges
from voicegrad_train.recipe import Recipe
from voicegrad_train.training.inheritance import inherit
from voicegrad_train.training.weights import find_parent

FORMATS = Path(__file__).parent / "formats"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def saved(request, tmp_path, monkeypatch):
    shutil.copytree(FORMATS / str(request.param), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return request.param


def test_an_old_checkpoint_gives_the_mel_that_it_gave(saved):
    model = VoiceGrad.from_pretrained("checkpoint", precision="float32")
    for speaker, expected in load_file("expected.safetensors").items():
        mel = model.convert_mel(np.full((80, 8), -2.0), speaker, sampler="dpm", bnf=False, temperature=0)
        np.testing.assert_allclose(mel, expected, atol=1e-3)


def test_an_old_recipe_and_run_go_on(saved, capsys):
    Path("him").mkdir()
    shutil.copy(examples.MAN, "him")
    state = load_file("out/run/second/state.safetensors")
    assert main(["fit", "recipe.toml", "--output", "out"]) == 0
    assert f"{int(state['step'])}/3" in capsys.readouterr().err
    result = load_file("out/run/second/result.safetensors")["tracker.inlet.weight"]
    torch.testing.assert_close(result, state["weights/tracker.inlet.weight"], atol=0.01, rtol=0)
    assert VoiceGrad.from_pretrained("out").speakers == ["him"]


def test_an_old_checkpoint_converts_a_recording_as_it_did(saved):
    """`converted-N` is every sixteenth frame of what the release of format N gave."""
    model = VoiceGrad.from_pretrained("checkpoint", precision="float32")
    expected = load_file(FORMATS / f"converted-{saved}.safetensors")["mel"].numpy()
    mel = model.convert(examples.MAN, "b", intonation="target").mel[:, ::16]
    assert np.abs(mel - expected).mean() < 1e-3  # rounding may move one frame to the next pitch comb


def test_an_old_run_from_the_bundled_weights_keeps_its_shape_when_those_grow(saved):
    for file in (Path("recipe.toml"), Path("out/run/run.json")):
        file.write_text(file.read_text().replace('"checkpoint"', '"bundled"'))
    Path("him").mkdir()
    shutil.copy(examples.MAN, "him")
    assert main(["fit", "recipe.toml", "--output", "out"]) == 0
    assert read_config(Path("out/config.json")).architecture == read_config(Path("checkpoint/config.json")).architecture


@pytest.mark.parametrize("model", [Architecture(), Architecture("unet", 16)], ids=["format 1's shape", "U-Net"])
def test_an_old_recipe_takes_what_the_bundled_networks_have_grown(model):
    shape, parent = find_parent(Recipe((), start_from="bundled", model=model))
    config = Config(FORMAT_VERSION, (Voice("him"),), shape)
    inherit(networks := Networks(config), config, parent.networks, parent.config)
    assert torch.equal(networks.tracker.outlet.weight, parent.networks.tracker.outlet.weight)
    assert (shape == parent.config.architecture) == (model.network == "convnext")


@pytest.mark.parametrize("version", range(1, voice_file.VERSION + 1))
def test_an_old_voice_file_still_speaks(model, woman, version):
    audio = model.convert(examples.MAN, model.load_voice(FORMATS / f"voice-{version}/woman.voice"), seed=0).audio
    assert judges.voice_print([audio]) @ judges.voice_print([woman]) > 0.75
