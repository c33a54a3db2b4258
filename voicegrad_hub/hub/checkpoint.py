"""Reading and writing `config.json` and `model.safetensors`, strictly and without pickle."""

import hashlib
from dataclasses import replace
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor, nn

from ..networks.bundle import Networks
from ..networks.config import Config, read_config, write_config
from ..support.errors import CheckpointError
from ..support.files import replacing
from .locating import CONFIG_FILE, WEIGHTS_FILE


def read_tensors(path: Path) -> dict[str, Tensor]:
    try:
        return load(path.read_bytes())
    except OSError as error:
        raise CheckpointError(f"Cannot read {path}: {error.strerror}. Weights load from safetensors only.") from error
    except SafetensorError as error:
        raise CheckpointError(f"{path} is truncated or is not a safetensors file: {error}.") from error


def fill(module: nn.Module, tensors: dict[str, Tensor], source: Path) -> None:
    """Load exactly the tensors that `module` has, or name the ones that are wrong."""
    expected = module.state_dict()
    faults = [f"{name} is missing" for name in expected if name not in tensors]
    for name, tensor in tensors.items():
        if name not in expected:
            faults.append(f"{name} is not part of this model")
        elif tensor.shape != expected[name].shape:
            faults.append(f"{name} has shape {tuple(tensor.shape)} instead of {tuple(expected[name].shape)}")
        elif not tensor.is_floating_point() or not tensor.isfinite().all():
            faults.append(f"{name} holds something other than finite floating-point numbers")
    if faults:
        more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
        raise CheckpointError(f"{source} does not match its config: {'; '.join(faults[:5])}{more}.")
    module.load_state_dict(tensors)


def read_checkpoint(folder: Path) -> tuple[Config, Networks]:
    config = read_config(folder / CONFIG_FILE)
    tensors = read_tensors(folder / WEIGHTS_FILE)
    with torch.random.fork_rng(devices=[]):  # loading a model must not move the caller's random numbers
        networks = Networks(config)
    fill(networks, tensors, folder / WEIGHTS_FILE)
    return config, networks.eval()


def fingerprint(networks: Networks, without: tuple[str, ...] = ()) -> str:
    """A hash of the weights' values, but for those whose names begin with one of `without`."""
    digest = hashlib.sha256()
    for name, tensor in sorted(networks.state_dict().items()):
        if not name.startswith(without):
            digest.update(name.encode() + tensor.float().cpu().numpy().tobytes())
    return digest.hexdigest()


def without_stale_figures(config: Config, networks: Networks) -> Config:
    if config.evaluation and config.evaluation.weights != fingerprint(networks):
        return replace(config, evaluation=None)
    return config


def write_checkpoint(folder: Path, config: Config, networks: Networks) -> None:
    """A tensor is stored in half precision when that loses nothing."""
    tensors = {}
    for name, tensor in networks.state_dict().items():
        full = tensor.float().cpu().contiguous()
        tensors[name] = full.half() if torch.equal(full.half().float(), full) else full
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / WEIGHTS_FILE) as partial:
        partial.write_bytes(save(tensors, metadata={"format": "pt"}))
    write_config(folder / CONFIG_FILE, without_stale_figures(config, networks))
