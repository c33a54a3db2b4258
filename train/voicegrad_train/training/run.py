"""A training run's folder. Every file appears whole or not at all, so the run can be killed at any moment.

run.json                  the format, and the settings that may not change while the run lasts
start.safetensors         the weights before the first stage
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

from voicegrad_hub.hub.checkpoint import read_tensors
from voicegrad_hub.networks.config import Architecture, read_json
from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.files import replacing
from voicegrad_hub.support.validation import parse

from ..stages import Stage

RUN_FORMAT = 3


def write_tensors(path: Path, tensors: dict[str, Tensor]) -> None:
    with replacing(path, durable=True) as partial:
        partial.write_bytes(save({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}))


def _write_json(path: Path, table: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path, durable=True) as partial:
        partial.write_text(json.dumps(table, indent=2), encoding="utf-8")


class Run:
    def __init__(self, folder: Path) -> None:
        self.folder, self.start = folder, folder / "start.safetensors"

    def state(self, stage: Stage) -> Path:
        return self.folder / stage.name / "state.safetensors"

    def result(self, stage: Stage) -> Path:
        return self.folder / stage.name / "result.safetensors"

    def has_saved(self, stage: Stage) -> bool:
        return self.state(stage).exists() or self.result(stage).exists()

    def begin(self, settings: dict[str, Any]) -> None:
        self.check_settings(settings)
        _write_json(self.folder / "run.json", {**self._recorded(), "format_version": RUN_FORMAT, **settings})

    def _recorded(self) -> dict[str, Any]:
        if not (file := self.folder / "run.json").exists():
            return {}
        recorded: dict[str, Any] = read_json(file)
        if recorded.get("format_version") not in range(1, RUN_FORMAT + 1):
            raise VoiceGradError(f"The run in {self.folder} has a format that is too new. Upgrade voicegrad-hub.")
        if "model" in recorded:  # keys that were added since then have their defaults
            recorded["model"] = asdict(parse(Architecture, recorded["model"]))
        return recorded

    def shape(self) -> Architecture | None:
        """That of the first weights, once there are any."""
        model = self._recorded().get("model")
        return Architecture(**model) if model and self.start.exists() else None

    def check_settings(self, settings: dict[str, Any]) -> None:
        """A run that has begun must still have these settings."""
        recorded = self._recorded()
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
        _write_json(self.folder / stage.name / "settings.json", asdict(stage))
        for leftover in (self.folder / stage.name).glob(".*.partial"):
            leftover.unlink()

    def weights(self, stages: list[Stage]) -> dict[str, Tensor]:
        """The weights as these stages leave them; an unfinished one gives its last saved average."""
        weights = read_tensors(self.start)
        for stage in stages:
            if self.result(stage).exists():
                weights |= read_tensors(self.result(stage))
            elif self.state(stage).exists():
                state = read_tensors(self.state(stage))
                weights |= {
                    key.removeprefix("average/"): value for key, value in state.items() if key.startswith("average/")
                }
        return weights
