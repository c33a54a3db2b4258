"""Muon for processors without bfloat16, and for several processes.

PyTorch's own always orthogonalises in bfloat16. Where that is emulated, it takes several times as long as the rest
of a training step.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from voicegrad_hub.support.devices import has_bfloat16

from ..processes import Processes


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
