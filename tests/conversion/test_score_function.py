"""`VoiceGrad.score_function`."""

import json
import math

import numpy as np
import pytest
import torch

from helpers import OFFLINE, RATE, ROOT
from voicegrad_hub import GeometricSchedule, VoiceGradError, examples


def test_the_notebooks_algorithm_4_gives_what_convert_mel_gives(model):
    cells = ["".join(cell["source"]) for cell in json.loads((ROOT / "docs/quickstart.ipynb").read_text())["cells"]]
    (cell,) = (cell for cell in cells if "score_function(" in cell)
    exec(cell, names := {"model": model, "recording": examples.MAN})
    expected = model.convert_mel(model.mel(examples.MAN), "slt", sampler="dpm", seed=0, return_steps=True)
    assert np.abs(np.stack(names["way"]) - expected).mean() < 5e-3  # rounding may move a number to the next bfloat16


@pytest.mark.parametrize("bnf", [True, False])
@pytest.mark.parametrize("shape", [OFFLINE, {"network": "unet", "schedule": "dsm"}], ids=["shipped", "U-Net"])
def test_algorithm_3_on_either_network(tiny_model, shape, bnf):
    model, options = tiny_model(**shape, bnf=bnf), {"sampler": "dsm", "bnf": bnf, "guidance": 1 + ("whispers" in shape)}
    model._precision = "float32"
    score = model.score_function(mel := model.mel(examples.GREETING), "b", **options)
    x = score.start
    for level in range(20, 22):
        sigma = score.schedule.noise(level)
        for _ in range(32):
            x -= 1e-5 * sigma / score.schedule.sigma_min**2 * score(x, level)
    expected = model.convert_mel(mel, "b", start_level=20, temperature=0, **options)
    assert np.abs(expected - mel).mean() > 1e-4
    np.testing.assert_allclose(score.mel(x), expected, atol=2e-5)


def test_a_long_recording_has_one_score(tiny_model, man):
    score = tiny_model().score_function((RATE, np.tile(man, 6)), "a")
    assert score(score.start.double(), 11).shape == score.start.shape == (80, math.floor(6 * len(man) / 256) + 1)


def test_what_would_not_work_is_refused(tiny_model):
    model = tiny_model()
    score = model.score_function(examples.GREETING, "a", sampler="dsm", schedule=GeometricSchedule(5))
    for attempt, message in (
        (lambda: score(score.start, 6), "from 1 to 5"),
        (lambda: score(score.start, 0), "from 1 to 5"),
        (lambda: score(score.start.T, 1), "shaped as `start`"),
        (lambda: score.mel(torch.zeros(3)), "shaped as `start`"),
        (lambda: model.score_function(examples.GREETING, "a", sampler="fast"), "runs no score function"),
    ):
        with pytest.raises(VoiceGradError, match=message):
            attempt()
