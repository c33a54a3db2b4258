"""A training run's folder. Every file appears whole or not at all, so the run can be killed at any moment.

run.json                  the format, and the settings that may not change while the run lasts
initial.safetensors       the weights before the first stage
STAGE/settings.json       the stage as it was begun
STAGE/state.safetensors   weights, their average and the optimisers, while the stage is unfinished
STAGE/result.safetensors  the averaged weights of the parts that it trained
"""

import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from safetensors.torch import save
from torch import Tensor

from voicegrad_hub.formats.checkpoints import parse_shape
from voicegrad_hub.hub.checkpoint import read_tensors
from voicegrad_hub.networks.config import Architecture, read_json
from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.files import replacing

from ..stages import Stage

RUN_FORMAT = 4


def write_tensors(path: Path, tensors: dict[str, Tensor]) -> None:
    with replacing(path, durable=True) as partial:
        partial.write_bytes(save({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}))


def write_json(path: Path, table: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, durable=True) as partial:
        partial.write_text(json.dumps(table, indent=2), encoding="utf-8")


def saved_weights(stages: list[Path]) -> dict[str, Tensor]:
    """What these stages' folders hold, in turn. An unfinished one gives its last saved average."""
    weights: dict[str, Tensor] = {}
    for folder in stages:
        if (result := folder / "result.safetensors").exists():
            weights |= read_tensors(result)
        elif (state := folder / "state.safetensors").exists():
            saved = read_tensors(state)
            weights |= {key.removeprefix("average/"): x for key, x in saved.items() if key.startswith("average/")}
    return weights


class Run:
    def __init__(self, folder: Path) -> None:
        self.folder, self.start = folder, folder / "initial.safetensors"
        self.settings = folder / "run.json"

    def state(self, stage: Stage) -> Path:
        return self.folder / stage.name / "state.safetensors"

    def result(self, stage: Stage) -> Path:
        return self.folder / stage.name / "result.safetensors"

    def scratch(self, stage: Stage) -> Path:
        return self.folder / stage.name / "predicted"

    def has_saved(self, stage: Stage) -> bool:
        return self.state(stage).exists() or self.result(stage).exists()

    def begin(self, settings: dict[str, Any]) -> None:
        self.check_settings({key: value for key, value in settings.items() if key != "model"})
        write_json(self.settings, {**self._recorded(), "format_version": RUN_FORMAT, **settings})

    def _recorded(self) -> dict[str, Any]:
        if not self.settings.exists():
            return {}
        recorded: dict[str, Any] = read_json(self.settings)
        if recorded.get("format_version") not in range(1, RUN_FORMAT + 1):
            raise VoiceGradError(f"The run in {self.folder} has a format that is too new. Upgrade voicegrad-hub.")
        return recorded

    def shape(self) -> Architecture | None:
        """That of the first weights, once there are any."""
        model = self._recorded().get("model")
        return parse_shape(model) if model and self.start.exists() else None

    def voices(self) -> list[str]:
        return list(self._recorded().get("voices", []))

    def check_settings(self, settings: dict[str, Any]) -> None:
        """A run that has begun must still have these settings."""
        recorded = self._recorded() if self.start.exists() else {}
        if changed := [key for key, value in settings.items() if recorded.get(key, value) != value]:
            raise VoiceGradError(
                f"The run in {self.folder} began with different {' and '.join(changed)}. Undo that, or train into "
                "another folder; start_from can carry the weights over."
            )

    def check(self, stage: Stage) -> None:
        """A stage that has saved anything must go on as it began, though an unfinished one may change its pace."""
        if not self.has_saved(stage):
            return
        free = () if self.result(stage).exists() else ("steps", "learning_rate", "cooldown")
        begun = {each.name: each.default for each in fields(stage)}  # for the keys that were added since then
        begun |= read_json(self.folder / stage.name / "settings.json")
        if changed := [key for key, value in asdict(stage).items() if begun.get(key) != value and key not in free]:
            raise VoiceGradError(
                f"Stage {stage.name!r} was run with different {' and '.join(changed)}. Undo that, add a new stage, "
                f"or delete {self.folder / stage.name} and the folders of later stages to train it again."
            )

    def begin_stage(self, stage: Stage) -> None:
        write_json(self.folder / stage.name / "settings.json", asdict(stage))
        for leftover in (self.folder / stage.name).glob(".*.partial"):
            leftover.unlink()

    def weights(self, stages: list[Stage]) -> dict[str, Tensor]:
        """As these stages leave them."""
        return read_tensors(self.start) | saved_weights([self.folder / stage.name for stage in stages])
