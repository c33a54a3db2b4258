"""What the U-Net is given to learn from."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from voicegrad_hub.sampling.schedules import CosineSchedule
from voicegrad_train.data.batches import TrainingData
from voicegrad_train.data.cache import Clip
from voicegrad_train.objectives.score import PaperObjective
from voicegrad_train.stages import ScoreStage


@pytest.mark.parametrize(("first_view", "seen"), [(False, {0, 1, 2}), (True, {0})])
def test_the_bnf_is_of_any_view_or_of_the_first(tiny_model, tmp_path, first_view, seen):
    views = {f"content{view}": torch.full((40, 4), float(view)) for view in range(3)}
    save_file({"mel": torch.zeros(40, 80), **views}, tmp_path / "clip")
    data = TrainingData([[Clip(tmp_path / "clip", 40, 3)]] * 2, [], [])
    stage = ScoreStage("score", "score", 1, batch=32, frames=16, first_view=first_view)
    objective = PaperObjective(tiny_model(network="unet")._networks, data, stage, CosineSchedule(), True)
    _, content, _ = objective.draw(np.random.default_rng(0))
    assert set(content.flatten().tolist()) == seen
