"""The weights that a stage changes, with their optimisers and moving average: all that resuming needs."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from voicegrad_hub.networks.cpu import has_bfloat16
from voicegrad_hub.networks.separator import Separator
from voicegrad_hub.networks.streaming_encoder import StreamingEncoder

from ..processes import Processes
from ..stages import Stage


class Float32Muon(torch.optim.Muon):
    """The same update and the same state, so a run can move between machines.

    Its `processes` have the same gradients, so each orthogonalises a share of them for all.
    """

    processes = Processes(torch.device("cpu"))

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        rate, momentum = group["lr"], group["momentum"]
        weights, directions = [weight for weight in group["params"] if weight.grad is not None], []
        for weight in weights:
            running = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
            directions.append(weight.grad.lerp(running.lerp_(weight.grad, 1 - momentum), momentum))
        self.processes.share_out(lambda direction: _orthogonalised(direction, group), directions)
        for weight, direction in zip(weights, directions, strict=True):
            weight.mul_(1 - rate * group["weight_decay"])
            weight.sub_(direction, alpha=rate * 0.2 * math.sqrt(max(weight.shape)))  # as large a step as AdamW's


def _orthogonalised(matrix: Tensor, group: dict[str, Any]) -> Tensor:
    """Newton-Schulz iterations, which take every singular value towards 1."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T, group).T
    linear, cubic, quintic = group["ns_coefficients"]
    x = matrix / matrix.norm().clamp_min(group["eps"])
    for _ in range(group["ns_steps"]):
        square = x @ x.T
        x = linear * x + (cubic * square + quintic * square @ square) @ x
    return x


def muon(
    matrices: list[nn.Parameter], rate: float, decay: float, momentum: float, processes: Processes | None = None
) -> torch.optim.Optimizer:
    """Several processes all take the kind that shares its work, since their machines may differ."""
    alone = processes is None or processes.count == 1
    kind = torch.optim.Muon if alone and has_bfloat16(matrices[0].device) else Float32Muon
    optimiser = kind(matrices, rate, decay, momentum, ns_steps=4, adjust_lr_fn="match_rms_adamw")
    if processes and isinstance(optimiser, Float32Muon):
        optimiser.processes = processes
    return optimiser


def _optimisers(
    part: nn.Module, learning: dict[str, nn.Parameter], stage: Stage, processes: Processes | None
) -> list[torch.optim.Optimizer]:
    rate, decay = stage.learning_rate, stage.weight_decay
    if stage.optimiser == "adam":
        return [torch.optim.Adam(learning.values(), rate, fused=True)]
    # Muon is for the blocks' matrices, and for inlets whose inputs are far from white. The rest stay with AdamW.
    suited = (
        "expand.weight",
        "project.weight",
        "detail_inlet.weight",
        *["inlet.weight"] * isinstance(part, StreamingEncoder | Separator),
    )
    inner = [name for name in learning if stage.optimiser == "muon" and name.endswith(suited)]
    matrices = [learning.pop(name) for name in inner]
    betas = (0.8, 0.99) if stage.kind == "adversarial" else (0.9, 0.99)
    optimisers: list[torch.optim.Optimizer] = [
        torch.optim.AdamW(learning.values(), rate, betas, weight_decay=decay / 5, fused=True)
    ]
    if matrices:
        momentum = 0.8 if stage.kind == "adversarial" else 0.92
        optimisers.append(muon(matrices, rate, decay, momentum, processes))
    return optimisers


class Learner:
    def __init__(self, parts: dict[str, nn.Module], stage: Stage, processes: Processes | None = None) -> None:
        self.parts, self.stage, self.step = nn.ModuleDict(parts), stage, 0
        self.optimisers, self._paces = list[torch.optim.Optimizer](), list[float]()
        for name, part in parts.items():
            by_pace: dict[float, dict[str, nn.Parameter]] = defaultdict(dict)
            for key, weight in part.named_parameters(name):
                by_pace[stage.pace(key)][key] = weight
                weight.requires_grad_(stage.pace(key) > 0)
            for pace, learning in by_pace.items():
                made = _optimisers(part, learning, stage, processes) if pace else []
                self.optimisers += made
                self._paces += [pace] * len(made)
        self.average = {name: weight.clone() for name, weight in self.parts.state_dict().items()}

    def gradients(self) -> list[Tensor]:
        return [weight.grad for weight in self.parts.parameters() if weight.grad is not None]

    def learning_rate(self) -> float:
        stage = self.stage
        rising = (self.step + 1) / (stage.warmup + 1)
        falling = (stage.steps - self.step) / max(stage.cooldown * stage.steps, 1)
        return stage.learning_rate * min(rising, falling, 1)

    @torch.no_grad()
    def update(self) -> bool:
        """Take a step along the gradients, unless they are not finite."""
        for part in self.parts.values():
            if not nn.utils.clip_grad_norm_(part.parameters(), self.stage.clip or torch.inf).isfinite():
                return False
        for optimiser, pace in zip(self.optimisers, self._paces, strict=True):
            optimiser.param_groups[0]["lr"] = pace * self.learning_rate()
            optimiser.step()
            optimiser.zero_grad()
        self.step += 1
        decay = min(self.stage.average, self.step / (self.step + 9))
        for name, weight in self.parts.state_dict(keep_vars=True).items():
            if isinstance(weight, nn.Parameter):
                self.average[name].lerp_(weight, 1 - decay)
        return True

    def state(self) -> dict[str, Tensor]:
        state = {"step": torch.tensor(self.step)}
        state |= {f"weights/{name}": weight for name, weight in self.parts.state_dict().items()}
        state |= {f"average/{name}": weight for name, weight in self.average.items()}
        for i, optimiser in enumerate(self.optimisers):
            for index, entry in optimiser.state_dict()["state"].items():
                state |= {f"optimiser{i}/{index}.{name}": value for name, value in entry.items()}
        return state

    def restore(self, state: dict[str, Tensor]) -> None:
        groups: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for key, value in state.items():
            group, _, name = key.partition("/")
            groups[group][name] = value
        self.step = int(state["step"])
        self.parts.load_state_dict(groups["weights"])
        for name, weight in self.average.items():
            weight.copy_(groups["average"][name])
        for i, optimiser in enumerate(self.optimisers):
            entries: dict[int, dict[str, Tensor]] = defaultdict(dict)
            for key, value in groups[f"optimiser{i}"].items():
                index, name = key.split(".")
                entries[int(index)][name] = value
            optimiser.load_state_dict({**optimiser.state_dict(), "state": entries})
