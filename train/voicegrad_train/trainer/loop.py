"""The training loop. A step's randomness depends only on its number, so a resumed run repeats an unbroken one."""

import zlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from tqdm import tqdm

from voicegrad_hub.networks.cpu import has_bfloat16
from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.terminal import say

from ..objectives.base import Batch, Objective
from ..processes import Processes
from .learner import Learner

_AHEAD = 4  # batches
_LOGGED = 100  # steps between lines, where there is no terminal for a bar


def step_rng(seed: int, stage: str, step: int, rank: int) -> np.random.Generator:
    """Seed PyTorch for one step of one process, and return NumPy's generator for it."""
    rng = np.random.default_rng([seed, zlib.crc32(stage.encode()), step, rank])
    torch.manual_seed(int(rng.integers(2**63)))
    return rng


def _batches(objective: Objective[Batch], seed: int, steps: range, rank: int) -> Iterator[Batch]:
    """Each step's batch. Beside a GPU, threads read them ahead; on a CPU they would only take the step's own cores."""

    def draw(step: int) -> Batch:
        return objective.draw(np.random.default_rng([seed, zlib.crc32(objective.stage.name.encode()), step, rank, 1]))

    yield from map(draw, steps) if objective.device.type == "cpu" else prefetched(draw, steps)


def prefetched(draw: Callable[[int], Batch], steps: range) -> Iterator[Batch]:
    with ThreadPoolExecutor(_AHEAD) as threads:
        waiting = deque(threads.submit(draw, step) for step in steps[:_AHEAD])
        for i in range(len(steps)):
            waiting.extend(threads.submit(draw, step) for step in steps[i + _AHEAD :][:1])
            yield waiting.popleft().result()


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
    if processes.leads and learner.step:
        say(f"{stage.name}: going on from step {learner.step}/{stage.steps}")
    with tqdm(
        desc=stage.name,
        total=stage.steps,
        initial=learner.step,
        disable=None if processes.leads else True,
        smoothing=0.02,
        mininterval=1,
    ) as bar:
        for batch in _batches(objective, seed, range(learner.step, stage.steps), processes.rank):
            rng = step_rng(seed, stage.name, learner.step, processes.rank)
            with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
                losses = objective.losses(batch, rng, learner.step)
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
            if processes.leads and bar.disable and (learner.step % _LOGGED == 0 or learner.step == stage.steps):
                say(f"{stage.name}: step {learner.step}/{stage.steps}, loss {values.sum():.3f}")
