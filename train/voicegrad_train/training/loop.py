"""The training loop. A step's randomness depends only on its number, so a resumed run repeats an unbroken one."""

import zlib
from collections.abc import Callable

import numpy as np
import torch
from tqdm import tqdm

from voicegrad_hub.support.devices import has_bfloat16
from voicegrad_hub.support.errors import VoiceGradError

from ..objectives.base import Objective
from ..processes import Processes
from .learner import Learner


def step_rng(seed: int, stage: str, step: int, rank: int) -> np.random.Generator:
    """Seed PyTorch for one step of one process, and return NumPy's generator for it."""
    rng = np.random.default_rng([seed, zlib.crc32(stage.encode()), step, rank])
    torch.manual_seed(int(rng.integers(2**63)))
    return rng


def train(
    objective: Objective,
    learner: Learner,
    processes: Processes,
    seed: int = 0,
    precision: str = "auto",
    after_step: Callable[[dict[str, float]], None] | None = None,
) -> None:
    stage, device = objective.stage, processes.device
    mixed = precision == "bfloat16" or (precision == "auto" and has_bfloat16(device))
    with tqdm(
        desc=stage.name,
        total=stage.steps,
        initial=learner.step,
        disable=not processes.leads,
        smoothing=0.02,
        mininterval=1,
    ) as bar:
        while learner.step < stage.steps:
            rng = step_rng(seed, stage.name, learner.step, processes.rank)
            with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
                losses = objective.losses(rng, learner.step)
            objective.backward(losses)
            values = torch.stack([loss.detach().float() for loss in losses.values()])
            processes.average([values, *learner.gradients()])
            if not values.isfinite().all() or not learner.update():
                raise VoiceGradError(
                    f"Stopped at step {learner.step + 1} of stage {stage.name!r}: the loss or its gradient is NaN or "
                    "infinite. What was saved before is good, and is kept. A lower learning_rate may help."
                )
            if after_step:
                after_step(dict(zip(losses, values.tolist(), strict=True)))
            bar.set_postfix(loss=f"{values.sum():.3f}", refresh=False)
            bar.update()
