"""Reading and writing `config.json` and `model.safetensors`, strictly and without pickle."""

import hashlib
from dataclasses import replace
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load, save
from torch import Tensor, nn

from ..formats.checkpoints import has_a_hole
from ..networks.bundle import Networks
from ..networks.config import Config, config_bytes, read_config
from ..support.errors import CheckpointError
from .locating import WEIGHTS_FILE
from .saving import config_file, replace_checkpoint
from .shapes import mismatches, planned_shapes, refuse, shapes_of, stored_shapes, unreadable, unusable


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


def read_checkpoint(folder: Path) -> tuple[Config, Networks]:
    """A stranger's config may ask for any size, so nothing is allocated until the file is known to hold as much."""
    config, weights = read_config(config_file(folder)), folder / WEIGHTS_FILE
    refuse(weights, mismatches(stored_shapes(weights), planned_shapes(lambda: Networks(config))))
    with torch.random.fork_rng(devices=[]):  # loading a model must not move the caller's random numbers
        networks = Networks(config)
    fill(networks, tensors := read_tensors(weights), weights)
    with safe_open(weights, "numpy") as file:
        checksum = (file.metadata() or {}).get("sha256")
    if checksum != _checksum(tensors) if checksum else has_a_hole(tensors):
        raise CheckpointError(f"{weights} is damaged, as by a broken download or copy. Get it again.")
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


def compact(tensor: Tensor) -> Tensor:
    """For storing: in half precision when that loses nothing."""
    full = tensor.float().cpu().contiguous()
    return full.half() if torch.equal(full.half().float(), full) else full


def write_checkpoint(folder: Path, config: Config, networks: Networks) -> None:
    tensors = {name: compact(tensor) for name, tensor in networks.state_dict().items()}
    current = without_stale_figures(config, networks)
    # Several keys would come in any order, and the same weights would be uploaded again as a new file.
    replace_checkpoint(folder, config_bytes(current), save(tensors, metadata={"sha256": _checksum(tensors)}))
