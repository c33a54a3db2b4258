"""Muon for processors without bfloat16, and for convolutions.

PyTorch's own takes only matrices, and always orthogonalises in bfloat16. Where that is emulated, it takes several
times as long as the rest of a training step.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from voicegrad_hub.support.devices import has_bfloat16

_ITERATIONS = 4
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.775, 2.0315  # Muon's polynomial


class Float32Muon(torch.optim.Optimizer):
    """PyTorch's update and state, so a run can move between machines.

    A convolution is two matrices, whose rows are each half of its filters: that takes less than half the time.
    """

    def __init__(self, weights: list[nn.Parameter], rate: float, decay: float, momentum: float) -> None:
        super().__init__(weights, {"lr": rate, "weight_decay": decay, "momentum": momentum})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        rate, momentum = group["lr"], group["momentum"]
        for weight in group["params"]:
            if weight.grad is None:
                continue
            if not (state := self.state[weight]):
                state["momentum_buffer"] = torch.zeros_like(weight)
            running = state["momentum_buffer"].lerp_(weight.grad, 1 - momentum)
            direction = _orthogonalised(weight.grad.lerp(running, momentum).reshape(_matrices(weight)))
            size = 0.2 * math.sqrt(max(direction.shape[1:]))  # as large a step as AdamW's
            weight.mul_(1 - rate * group["weight_decay"]).sub_(direction.reshape_as(weight), alpha=rate * size)


def _matrices(weight: Tensor) -> tuple[int, int, int]:
    return (1, len(weight), -1) if weight.ndim == 2 else (2, len(weight) // 2, -1)


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Newton-Schulz iterations, which take every singular value towards 1. They run on the smaller Gram matrix."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    norm = torch.linalg.matrix_norm(matrices, keepdim=True).clamp_min(1e-7)
    gram, product = matrices @ matrices.mT / norm**2, None
    for left in reversed(range(_ITERATIONS)):
        factor = torch.baddbmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        factor.diagonal(0, 1, 2).add_(_LINEAR)
        product = factor / norm if product is None else factor @ product
        if left:
            gram = factor @ gram @ factor
    assert product is not None
    return product @ matrices


def muon(weights: list[nn.Parameter], rate: float, decay: float, momentum: float) -> torch.optim.Optimizer:
    if has_bfloat16(weights[0].device) and all(weight.ndim == 2 for weight in weights):
        return torch.optim.Muon(weights, rate, decay, momentum, ns_steps=_ITERATIONS, adjust_lr_fn="match_rms_adamw")
    return Float32Muon(weights, rate, decay, momentum)
