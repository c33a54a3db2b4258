"""Comparing the shapes that a config asks for with a file's, without allocating them."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from torch import nn
from torch.overrides import TorchFunctionMode

from ..support.errors import CheckpointError

Shapes = Mapping[str, tuple[int, ...]]

_LISTED = 5  # faults


class _Uninitialised(TorchFunctionMode):
    """Skips the arithmetic that gives weights their first values.

    It would do no harm on the meta device, but there it imports PyTorch's compiler, which takes longer than loading.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        scales = name == "mul" and isinstance(args[1], float)
        if scales or name in ("normal_", "uniform_", "kaiming_uniform_"):
            return args[0] if args else kwargs["tensor"]
        return (torch.empty if func is torch.randn else func)(*args, **kwargs)


def shapes_of(tensors: Mapping[str, torch.Tensor]) -> Shapes:
    return {name: tuple(tensor.shape) for name, tensor in tensors.items()}


def planned_shapes(build: Callable[[], nn.Module]) -> Shapes:
    """Of the `state_dict()` that the module would have."""
    with torch.device("meta"), _Uninitialised():
        return shapes_of(build().state_dict())


def unreadable(path: Path, error: Exception) -> CheckpointError:
    if isinstance(error, SafetensorError):
        return CheckpointError(f"{path} is truncated or is not a safetensors file: {error}.")
    if isinstance(error, MemoryError):
        return CheckpointError(f"Cannot read {path}: it does not fit in memory.")
    cause = getattr(error, "strerror", None) or error
    return CheckpointError(f"Cannot read {path}: {cause}. Weights load from safetensors only.")


def unusable(name: str) -> str:
    return f"{name} holds something other than finite floating-point numbers of 16 bits or more"


def mismatches(found: Shapes, expected: Shapes) -> list[str]:
    faults = [f"{name} is missing" for name in expected if name not in found]
    for name, shape in found.items():
        if name not in expected:
            faults.append(f"{name} is not part of this model")
        elif shape != expected[name]:
            faults.append(f"{name} has shape {shape} instead of {expected[name]}")
    return faults


def refuse(source: Path, faults: list[str]) -> None:
    """Name the first few faults, if there are any."""
    if faults:
        more = f"; and {len(faults) - _LISTED} more" if len(faults) > _LISTED else ""
        raise CheckpointError(f"{source} does not match its config: {'; '.join(faults[:_LISTED])}{more}.")
