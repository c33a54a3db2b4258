"""Reading and writing `config.json` and `model.safetensors`, strictly and without pickle."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load, save
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..formats import checkpoints as formats
from ..networks.config import FORMAT_VERSION, Config, config_bytes, read_json
from ..networks.models import Networks
from ..support.errors import CheckpointError, VoiceGradError
from .locating import WEIGHTS_FILE
from .saving import config_file, replace_checkpoint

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


def read_tensors(path: Path) -> dict[str, Tensor]:
    try:
        return load(path.read_bytes())
    except (OSError, MemoryError, SafetensorError) as error:
        raise unreadable(path, error) from error


def fill(module: nn.Module, tensors: dict[str, Tensor], source: Path) -> None:
    """Load exactly the tensors that `module` has, or name the ones that are wrong."""
    faults = mismatches(shapes_of(tensors), shapes_of(module.state_dict()))
    faults += [
        unusable(name) for name, x in tensors.items() if not (x.is_floating_point() and x.float().isfinite().all())
    ]
    refuse(source, faults)
    module.load_state_dict(tensors)


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for _, tensor in sorted(tensors.items()):
        digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _stated_checksum(path: Path) -> str | None:
    """Reading it also checks the file's length against its header."""
    try:
        path.open("rb").close()  # the library's own error does not give the cause
        with safe_open(path, "numpy") as file:
            return (file.metadata() or {}).get("sha256")
    except (OSError, MemoryError, SafetensorError) as error:
        raise unreadable(path, error) from error


def read_config(path: Path) -> Config:
    return _parsed(read_json(path), path)


def _parsed(table: dict[str, Any], path: Path) -> Config:
    version = table.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise CheckpointError(f"{path} is not a VoiceGrad config: it has no valid format_version.")
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format_version {version}; this release reads up to {FORMAT_VERSION}. Upgrade voicegrad-hub."
        )
    try:
        config = formats.parse_config(table)
    except VoiceGradError as error:
        raise CheckpointError(f"In {path}, {error}.") from error
    if not config.voices or len(set(config.speakers)) < len(config.voices):
        raise CheckpointError(f"In {path}, 'voices' must list at least one voice, and each id only once.")
    if config.architecture.detail_layer > config.architecture.content_layers:
        raise CheckpointError(f"In {path}, 'detail_layer' is not one of the 'content_layers'.")
    return config


def read_checkpoint(folder: Path) -> tuple[Config, Networks]:
    """A stranger's config may ask for any size, so no network is built until the file is known to hold as much."""
    table, weights = read_json(path := config_file(folder)), folder / WEIGHTS_FILE
    config, checksum, stored = _parsed(table, path), _stated_checksum(weights), read_tensors(weights)
    refuse(weights, [unusable(name) for name, x in stored.items() if not x.is_floating_point() or x.itemsize < 2])
    try:
        tensors = formats.migrated(stored, config.architecture) if formats.is_old(table) else stored
    except VoiceGradError as error:
        raise CheckpointError(f"{weights} does not match its config: {error}.") from error
    refuse(weights, mismatches(shapes_of(tensors), planned_shapes(lambda: formats.build(config))))
    with torch.random.fork_rng(devices=[]):  # loading a model must not move the caller's random numbers
        networks = formats.build(config)
    fill(networks, tensors, weights)
    if checksum != _checksum(stored) if checksum else formats.has_a_hole(stored):
        raise CheckpointError(f"{weights} is damaged, as by a broken download or copy. Get it again.")
    if formats.is_old(table):
        config = formats.with_origins(config, networks)
        if config.evaluation and config.evaluation.weights == _fingerprint(stored):
            config = replace(config, evaluation=replace(config.evaluation, weights=fingerprint(networks)))
    return config, networks.eval()


def _fingerprint(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode() + tensor.float().cpu().numpy().tobytes())
    return digest.hexdigest()


def fingerprint(networks: nn.Module) -> str:
    """A hash of the weights' values."""
    return _fingerprint(networks.state_dict())


def without_stale_figures(config: Config, networks: Networks) -> Config:
    if config.evaluation and config.evaluation.weights != fingerprint(networks):
        return replace(config, evaluation=None)
    return config


def compact(tensor: Tensor) -> Tensor:
    """For storing: in half precision when that loses nothing."""
    full = tensor.float().cpu().contiguous()
    return full.half() if torch.equal(full.half().float(), full) else full


def write_checkpoint(folder: Path, config: Config, networks: Networks) -> None:
    tensors = {name: compact(tensor) for name, tensor in networks.state_dict().items()}
    current = without_stale_figures(config, networks)
    # Several keys would come in any order, and the same weights would be uploaded again as a new file.
    replace_checkpoint(folder, config_bytes(current), save(tensors, metadata={"sha256": _checksum(tensors)}))
