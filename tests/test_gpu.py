"""A GPU's results against the CPU's. Run them with `pytest -m gpu`.

VOICEGRAD_TEST_DEVICE names another device than CUDA, such as mps.
"""

import os

import numpy as np
import pytest
import torch

from helpers import RATE, decibels
from stems import music
from voicegrad_hub import VoiceGrad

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
