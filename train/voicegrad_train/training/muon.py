"""Muon for processors without bfloat16.

PyTorch's own always orthogonalises in bfloat16. Where that is emulated, it takes several times as long as the rest
of a training step.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from voicegrad_hub.support.devices import has_bfloat16


class Float32Muon(torch.optim.Muon):
    """The same update and the same state, so a run can move between machines."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        rate, momentum = group["lr"], group["momentum"]
        for weight in group["params"]:
            if weight.grad is None:
                continue
            running = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(weight))
            running.lerp_(weight.grad, 1 - momentum)
            direction = _orthogonalised(weight.grad.lerp(running, momentum), group)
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


def muon(matrices: list[nn.Parameter], rate: float, decay: float, momentum: float) -> torch.optim.Optimizer:
    kind = torch.optim.Muon if has_bfloat16(matrices[0].device) else Float32Muon
    return kind(matrices, rate, decay, momentum, ns_steps=4, adjust_lr_fn="match_rms_adamw")
