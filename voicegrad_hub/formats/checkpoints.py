"""The migration of a checkpoint of formats 1 to 3: its config's keys, and its tensors' names."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from ..audio.mel import N_MELS
from ..networks import models
from ..networks.config import FORMAT_VERSION, Architecture, Config
from ..support.errors import VoiceGradError
from ..support.validation import parse
from .networks import OldNetworks
from .voices import OldArchitecture

_LAST_OLD = 3
_LARGEST_TABLE = 1 << 28  # numbers. A row of format 1 grows two hundred times, so a small file could ask for much.
_NAMES = {  # the first that a name begins with counts
    "pitch_range": "voices.pitch_range",
    "cleaner.": "enhancer.",
    "listener.": "streaming_encoder.",
    "talker.diction.": "streaming_decoder.bypass.",
    "talker.": "streaming_decoder.",
    "score.encoder.": "acoustic.stack.",
    "score.encoder_outlet.": "acoustic.outlet.",
    "score.denoiser.": "denoiser.stack.",
    **{f"score.{name}_inlet.": f"acoustic.{name}_inlet." for name in ("content", "detail", "pitch")},
    **{f"score.{name}.": f"denoiser.{name}." for name in ("link", "level", "inlet", "outlet")},
    "score.": "unet.",
}


@dataclass(frozen=True)
class _OldConfig(Config):
    architecture: OldArchitecture


def is_old(table: Mapping[str, Any]) -> bool:
    return bool(table["format_version"] <= _LAST_OLD)


def current_shape(shape: Architecture) -> Architecture:
    """Today's networks of the same sizes."""
    current = Architecture(**{key.name: getattr(shape, key.name) for key in fields(Architecture)})
    return replace(current, reference_blocks=shape.reference_blocks or Architecture.reference_blocks)


def parse_shape(table: dict[str, Any]) -> Architecture:
    return parse(OldArchitecture if "adapters" in table else Architecture, table)


def parse_config(table: dict[str, Any]) -> Config:
    """Of any format. Old networks that are saved again keep their own keys, of which `adapters` is one."""
    shape, current = table.get("architecture"), {**table, "format_version": FORMAT_VERSION}
    if not isinstance(shape, dict) or not is_old(table) and "adapters" not in shape:
        return parse(Config, current)
    if is_old(table):
        current["architecture"] = {**shape, "adapters": current.pop("added_voices", 0)}
        current = {key: value for key, value in current.items() if key not in ("background_speakers", "sessions")}
    config = parse(_OldConfig, current)
    if config.architecture.network == "unet":
        return Config(**{**vars(config), "architecture": current_shape(config.architecture)})
    if len(config.voices) * sum(config.architecture.row_sizes) > _LARGEST_TABLE:
        raise VoiceGradError("there are too many voices")
    return config


def build(config: Config) -> models.Networks:
    """With untrained weights."""
    shape = config.architecture
    return OldNetworks(shape, len(config.voices)) if isinstance(shape, OldArchitecture) else models.build(config)


def _voices(old: dict[str, Tensor], shape: OldArchitecture) -> dict[str, Tensor]:
    """What the speaker table and the kernel readout become. Their tensors are taken out of `old`."""
    code, new = old.pop("score.voices"), {}
    refinements = old.pop("score.refinements", code.new_zeros(len(code), sum(shape.row_sizes[1:4])))
    gates = torch.eye(len(code), dtype=code.dtype, device=code.device)[:, len(code) - shape.adapters :]
    new["voices.code"] = torch.cat([code, refinements, old.pop("score.kernels", code[:, :0]), gates], dim=1)
    for name in ("weight", "bias"):
        acoustic, denoiser, mean = old.pop(f"score.style.{name}").tensor_split([shape.row_sizes[1], -N_MELS])
        new |= {f"acoustic.style.{name}": torch.cat([acoustic, mean]), f"denoiser.style.{name}": denoiser}
    new["acoustic.head.centres"] = old.pop("kernel.centres", code.new_zeros(0, shape.width))
    new["acoustic.head.std"] = old["statistics.std"].clone()
    twins = ["acoustic", "streaming_decoder"] if shape.live_blocks else ["acoustic"]
    for i, block in enumerate(old.pop("score.adapters").unbind(1) if shape.adapters else ()):
        places = [f"{twin}.stack.blocks.{i}" for twin in twins] if i < shape.encoder_blocks else []
        new |= {
            f"{place}.adapters": block.clone()
            for place in places or [f"denoiser.stack.blocks.{i - shape.encoder_blocks}"]
        }
    return new


def migrated(tensors: Mapping[str, Tensor], shape: Architecture) -> dict[str, Tensor]:
    """Under today's names. What only the old training read is left out."""
    unused = ("score.background", "score.sessions", "kernel.usual_pitch")
    old = {name: tensor for name, tensor in tensors.items() if name not in unused}
    try:
        new = _voices(old, shape) if isinstance(shape, OldArchitecture) else {"voices.code": old.pop("score.voices")}
    except KeyError as error:
        raise VoiceGradError(f"{error.args[0]} is missing") from error
    except (RuntimeError, IndexError, TypeError) as error:
        raise VoiceGradError("the voices' tensors have other shapes") from error
    new["voices.weights"] = new["voices.code"].new_zeros(*new["voices.code"].shape[:1], 0, 0)
    for name, tensor in old.items():
        start = next((start for start in _NAMES if name.startswith(start)), "")
        new[_NAMES.get(start, "") + name.removeprefix(start)] = tensor
    return new


def with_origins(config: Config, networks: models.Networks) -> Config:
    """An added voice is known by its adapters, or by styles of its own."""
    if not isinstance(networks, OldNetworks):
        return config
    row = networks.acoustic.row(networks.voices.code)
    added = (row.styles.any(1) | row.gates.any(1)).tolist()
    marked = (
        replace(voice, origin="person") if late else voice for voice, late in zip(config.voices, added, strict=True)
    )
    return replace(config, voices=tuple(marked))


def has_a_hole(tensors: Mapping[str, Tensor]) -> bool:
    """Whether a part of a file without a checksum is zeros, as a broken download leaves it.

    Every block has `taps`, which start at random, and the last tensor in the file is a block's.
    """
    return any(name.endswith(".taps") and not tensor[-1].any() for name, tensor in tensors.items())
