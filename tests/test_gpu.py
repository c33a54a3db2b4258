"""A GPU's results against the CPU's. Run them with `pytest -m gpu`.

VOICEGRAD_TEST_DEVICE names another device than CUDA, such as mps.
"""

import os
from typing import get_args

import numpy as np
import pytest
import soundfile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from helpers import LIVE, RATE, decibels, late_loss
from stems import music
from voicegrad_hub import VoiceGrad
from voicegrad_train.processes import Processes
from voicegrad_train.recipe import read_recipe
from voicegrad_train.stages import Kind
from voicegrad_train.trainer.fit import fit

DEVICE = os.environ.get("VOICEGRAD_TEST_DEVICE", "cuda")
pytestmark = [pytest.mark.gpu, pytest.mark.skipif(DEVICE == "cuda" and not torch.cuda.is_available(), reason="no GPU")]


@pytest.fixture(scope="module")
def models():
    return [VoiceGrad.from_pretrained(device=device, precision="float32") for device in ("cpu", DEVICE)]


def assert_alike(cpu, gpu):
    """Within 0.6 dB on average. Two voices' mels of one sentence are several dB apart."""
    assert np.abs(cpu.mel - gpu.mel).mean() < 0.03
    assert decibels(gpu.audio) == pytest.approx(decibels(cpu.audio), abs=0.5)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"start_level": 10, "steps": 2, "sample_rate": 48_000},
        *({"sampler": "dpm", "bnf": bnf} for bnf in (True, False)),
        *({"sampler": "dsm", "bnf": bnf, "steps": 2} for bnf in (True, False)),
    ],
    ids=str,
)
def test_every_sampler(models, man, settings):
    assert_alike(*(model.convert((RATE, man), "slt", seed=0, **settings) for model in models))


def test_a_learned_voice_and_its_file(models, man, woman, tmp_path):
    voices = [model.learn_voice((RATE, woman)) for model in models]
    voices[1].save(tmp_path / "her.voice")
    voices[1] = models[0].load_voice(tmp_path / "her.voice")
    assert_alike(*(models[0].convert((RATE, man), voice, seed=0) for voice in voices))


def test_a_background(models, man):
    source = RATE, man[:, None] + 0.3 * man.std() * music(len(man))
    cpu, gpu = (model.convert(source, "slt", background="keep", seed=0) for model in models)
    assert_alike(cpu, gpu)
    assert decibels(cpu.background - gpu.background) < decibels(cpu.background) - 30


def test_turns(models, man, woman):
    cpu, gpu = (model.turns((RATE, np.r_[man, woman, man])) for model in models)
    np.testing.assert_allclose(gpu, cpu, atol=0.1)


def test_many_clips_in_a_new_voice_with_other_formants(models, man):
    clips = [(RATE, man[:size]) for size in (RATE, 3 * RATE, 2 * RATE)]
    cpu, gpu = (model.convert_all(clips, model.new_voice(0), formant_shift=2, seed=0) for model in models)
    for pair in zip(cpu, gpu, strict=True):
        assert_alike(*pair)


def test_a_few_steps_of_every_stage(project, tiny_model, tmp_path):
    """The devices draw different noise, so their losses agree only roughly."""
    kinds = get_args(Kind)
    for folder in ("music", "studio"):
        (tmp_path / folder).mkdir()
        soundfile.write(f"{folder}/a.wav", np.random.default_rng(0).normal(0, 0.1, 3 * 48_000), 48_000)
    shape = {**LIVE, "separator_blocks": 3, "separator_band_blocks": 1, "diarizer_blocks": 1}
    tiny_model(**shape).save_pretrained("parent")
    top, data = 'start_from = "parent"\nprecision = "float32"', 'music = "music"\nfull_band = "studio"'
    project(kinds, top=top, data=data, by_kind={"encoder": "revoiced = 1\nwords_weight = 1"}, **shape)
    for output, device in (("cpu", "cpu"), ("other", DEVICE)):
        fit(read_recipe(tmp_path / "recipe.toml"), tmp_path, tmp_path / output, Processes(torch.device(device)))
    for kind in kinds:
        for name in EventAccumulator(f"cpu/run/{kind}").Reload().Tags()["scalars"]:
            if name.startswith("loss/"):
                cpu, gpu = (late_loss(output, kind, name.removeprefix("loss/")) for output in ("cpu", "other"))
                assert gpu == pytest.approx(cpu, rel=0.25, abs=0.05), (kind, name)
