"""What a release saved opens in every later one. `formats/N` was written by format N and is never edited."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from helpers import RATE
from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.conversion import reference
from voicegrad_hub.conversion.separation import Separation
from voicegrad_hub.formats.checkpoints import current_shape
from voicegrad_hub.hub import voices as voice_file
from voicegrad_hub.hub.checkpoint import read_config
from voicegrad_hub.networks.config import FORMAT_VERSION
from voicegrad_train.cli import main
from voicegrad_train.evaluation import judges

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
    ours, theirs = (read_config(Path(folder, "config.json")).architecture for folder in ("out", "checkpoint"))
    assert current_shape(ours) == current_shape(theirs)


@pytest.mark.parametrize("version", range(1, voice_file.VERSION + 1))
def test_an_old_voice_file_still_speaks(model, woman, version):
    audio = model.convert(examples.MAN, model.load_voice(FORMATS / f"voice-{version}/woman.voice"), seed=0).audio
    assert judges.voice_print([audio]) @ judges.voice_print([woman]) > 0.75


@pytest.fixture
def old(monkeypatch):
    """Format 3, with a voice of each kind, a kernel readout, an annealer and a stream."""
    monkeypatch.chdir(FORMATS / "3")  # for its Whisper
    return VoiceGrad.from_pretrained(FORMATS / "3-voices", precision="float32")


def assert_sounds_as_it_did(model, name, voice, man):
    expected, wave = load_file(FORMATS / "3-voices/expected.safetensors"), man[8000:24000]
    made = {
        "fast": model.convert((RATE, wave), voice, seed=0).mel[:, ::8],
        "dsm": model.convert((RATE, wave[:2000]), voice, sampler="dsm", bnf=False, temperature=0).mel,
        "stream": model.stream(voice, seed=0).push(wave[:6000])[-1000:],
    }
    for way, ours in made.items():
        theirs = expected[f"{way} {name}"].numpy()
        assert np.abs(ours - theirs).mean() < 0.01 * theirs.std(), way


def test_old_voices_keep_their_sound_and_their_privacy_through_saving(old, man, tmp_path):
    voices = {"file": old.load_voice(FORMATS / "3-voices/learned.voice"), "blend": {"trained": 1, "added": 1}}
    old.save_pretrained(tmp_path)
    again = VoiceGrad.from_pretrained(tmp_path, precision="float32")
    assert again._config.added_people == ["learned", "added"]
    for name in (*old.speakers, *voices):
        assert_sounds_as_it_did(again, name, voices.get(name, name), man)


def test_an_old_voices_adapters_leave_with_it(old, man):
    assert_sounds_as_it_did(old.without_voice("learned"), "added", "added", man)
    adapters = [x for name, x in old.without_voice("added").state_dict().items() if name.endswith(".adapters")]
    assert len(adapters) == 3 and not any(x.any() for x in adapters)


@pytest.mark.parametrize("saved", [1, 2, 3], indirect=True)
def test_an_old_checkpoint_learns_a_voice_by_the_solve(saved, woman, monkeypatch):
    model = VoiceGrad.from_pretrained("checkpoint", precision="float32")
    monkeypatch.setattr(reference, "talking", lambda recording, mel: np.ones(len(mel), bool))
    monkeypatch.setattr(reference, "separate", lambda engine, wave: Separation(wave, None))
    model._networks.tracker.outlet.bias.data[[60, -1]] = 20  # a random tracker finds no speech
    more, real = model.with_voice("her", model.learn_voice((RATE, woman), people=1)), model.mel((RATE, woman))
    hers, other = (np.abs(more.convert((RATE, woman), id).mel - real).mean() for id in ("her", "a"))
    assert hers < 0.9 * other


@pytest.mark.parametrize("saved", [1, 2, 3], indirect=True)
def test_an_old_run_gives_up_its_weights_though_its_kind_of_stage_is_gone(saved, capsys):
    for file in (Path("recipe.toml"), Path("out/run/second/settings.json")):
        file.write_text(file.read_text().replace('"tracker"', '"second_pass"'))
    assert main(["fit", "recipe.toml", "--output", "out"]) == 1
    assert "All its weights are in the checkpoint out" in capsys.readouterr().err
    average = load_file("out/run/second/state.safetensors")["average/tracker.inlet.weight"]
    assert torch.equal(VoiceGrad.from_pretrained("out")._networks.tracker.inlet.weight, average.half().float())
