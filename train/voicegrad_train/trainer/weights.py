"""Where a run's weights come from, and how they leave it as a checkpoint."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from voicegrad_hub.conversion.engine import Engine
from voicegrad_hub.formats.checkpoints import build, current_shape
from voicegrad_hub.hub.card import write_card
from voicegrad_hub.hub.checkpoint import fill, read_checkpoint, write_checkpoint
from voicegrad_hub.hub.locating import locate
from voicegrad_hub.networks.config import FORMAT_VERSION, Architecture, Config, VoiceEntry
from voicegrad_hub.networks.models import Networks
from voicegrad_hub.support.errors import VoiceGradError

from ..data.batches import TrainingData, mel_statistics, pitch_range
from ..recipe import Recipe
from ..stages import AdversarialStage, ScoreStage
from .voices import SPEAKERS_PER_AXIS, as_table, learned

_SHARED = ("vocoder.", "tracker.", "top_band.", "separator.", "diarizer.")  # by our model and the paper's
_NEEDS = {  # the key of [model] and the key of [data] that a kind of stage needs
    "top_band": ("top_band_blocks", "full_band"),
    "cleaner": ("cleaner_blocks", "voices"),
    "separator": ("separator_blocks", "music"),
    "diarizer": ("diarizer_blocks", "voices"),
    "listener": ("live_blocks", "voices"),
    "talker": ("live_blocks", "voices"),
}


class Parent(NamedTuple):
    """The checkpoint that a recipe starts from."""

    config: Config
    networks: Networks

    def numbers(self, ids: list[str]) -> list[int | None]:
        """Those of its voices that have these ids."""
        return [self.config.speakers.index(id) if id in self.config.speakers else None for id in ids]


def find_parent(recipe: Recipe) -> Parent | None:
    if not recipe.start_from:
        return None
    return Parent(*read_checkpoint(locate(None if recipe.start_from == "bundled" else recipe.start_from)))


def shape_of(recipe: Recipe, parent: Parent | None) -> Architecture:
    """The parent's, with the keys of the recipe's [model]. Training the acoustic model brings it up to date."""
    theirs = parent.config.architecture if parent else Architecture()
    if recipe.model.get("network", theirs.network) != theirs.network:
        shared = ("vocoder_width", "vocoder_blocks", "tracker_width", "tracker_blocks", "pitch_classes")
        theirs = replace(Architecture(), **{key: getattr(theirs, key) for key in shared})
    return replace(current_shape(theirs) if "encoder" in recipe.kinds else theirs, **recipe.model)


def check_shape(recipe: Recipe, shape: Architecture, parent: Parent | None) -> None:
    for kind in sorted(recipe.kinds & _NEEDS.keys()):
        if not getattr(shape, _NEEDS[kind][0]):
            raise VoiceGradError(f"A {kind} stage needs model.{_NEEDS[kind][0]}.")
        if not getattr(recipe.data, _NEEDS[kind][1]):
            raise VoiceGradError(f"A {kind} stage needs data.{_NEEDS[kind][1]}.")
    if not recipe.data.music and recipe.mixes_in_music:
        raise VoiceGradError("A stage's music needs data.music.")
    if shape.detail_layer > shape.content_layers:
        raise VoiceGradError("model.detail_layer must be one of the content_layers.")
    same_kind = bool(parent and parent.config.architecture.network == shape.network)
    if recipe.keep_voices and (not same_kind or "encoder" in recipe.kinds):
        raise VoiceGradError(
            "keep_voices needs start_from's kind of network, and no encoder stage, which solves them anew."
        )
    if shape.network == "unet":
        if (
            "encoder" in recipe.kinds
            or shape.detail_layer
            or shape.live_blocks
            or shape.cleaner_blocks
            or shape.prior_rank
        ):
            raise VoiceGradError(
                "The U-Net has no encoder stage, detail_layer, live_blocks, cleaner_blocks or prior_rank."
            )
        if any(
            isinstance(each, AdversarialStage) and each.predicted + each.predicted_background for each in recipe.stages
        ):
            raise VoiceGradError(
                "The U-Net has no one-step mels to tune a vocoder on. Set predicted = 0 in adversarial stages."
            )
    elif any(isinstance(stage, ScoreStage) and stage.first_view for stage in recipe.stages):
        raise VoiceGradError('A stage\'s first_view needs model.network = "unet".')
    elif not same_kind and "score" in recipe.kinds and "encoder" not in recipe.kinds:
        raise VoiceGradError("A score stage trains the denoiser alone. From nothing, put an encoder stage before it.")


def new_config(recipe: Recipe, shape: Architecture, ids: list[str], parent: Parent | None) -> Config:
    datasets = tuple(dict.fromkeys((*recipe.datasets, *(parent.config.datasets if parent else ()))))
    if recipe.keep_voices and parent:
        if ids != parent.config.speakers:
            raise VoiceGradError(f"With keep_voices, the voices must be {', '.join(parent.config.speakers)}.")
        return Config(FORMAT_VERSION, parent.config.voices, shape, recipe.license, datasets)
    described = {voice.id: voice.description for voice in parent.config.voices} if parent else {}
    described |= {voice.id: voice.description for voice in recipe.voices if voice.description}
    voices = tuple(VoiceEntry(id, described.get(id, "")) for id in ids)
    return Config(FORMAT_VERSION, voices, shape, recipe.license, datasets)


def with_supported_prior(shape: Architecture, data: TrainingData) -> Architecture:
    return replace(shape, prior_rank=min(shape.prior_rank, len(data.background) // SPEAKERS_PER_AXIS))


def _inherited(recipe: Recipe, config: Config, fresh: dict[str, Tensor], parent: Parent) -> dict[str, Tensor]:
    """What it has of the same networks. Its voices and their prior are left out where they will be made anew."""
    theirs = {name: weight for name, weight in parent.networks.state_dict().items() if name in fresh}
    if config.architecture.network != parent.config.architecture.network:
        theirs = {name: weight for name, weight in theirs.items() if name.startswith(_SHARED)}
    anew = ("voices.",) * (not recipe.keep_voices) + ("prior.",) * ("encoder" in recipe.kinds)
    theirs = {name: weight for name, weight in theirs.items() if not name.startswith(anew)}
    if wrong := [name for name, weight in theirs.items() if weight.shape != fresh[name].shape]:
        raise VoiceGradError(f"The recipe's [model] gives {wrong[0]} another shape than it has in start_from.")
    return theirs


@torch.no_grad()
def initial_weights(recipe: Recipe, config: Config, data: TrainingData, parent: Parent | None) -> dict[str, Tensor]:
    weights = build(config).state_dict()
    if not recipe.keep_voices:
        weights["voices.pitch_range"] = torch.stack([pitch_range(clips) for clips in data.voices])
        weights["statistics.mean"], weights["statistics.std"] = mel_statistics(sum(data.voices, []))
    if not parent:
        return weights
    weights |= _inherited(recipe, config, weights, parent)
    if recipe.keep_voices or config.architecture.network != parent.config.architecture.network:
        return weights
    numbers = parent.numbers(config.speakers)
    if config.architecture.network == "unet":
        for row, theirs in enumerate(numbers):
            if theirs is not None:
                weights["voices.code"][row] = parent.networks.voices.code[theirs]
    elif "encoder" not in recipe.kinds:
        engine = Engine(*parent, "auto", None)
        own = ([] if theirs is None else [theirs] for theirs in numbers)
        weights |= as_table([learned(engine, *each) for each in zip(data.voices, own, strict=True)])
    return weights


def assemble(config: Config, weights: dict[str, Tensor], source: Path) -> Networks:
    networks = build(config)
    fill(networks, {name: weight for name, weight in weights.items() if not name.startswith("discriminators.")}, source)
    return networks


def export(output: Path, config: Config, weights: dict[str, Tensor], source: Path) -> None:
    """Write a checkpoint, rounded to half precision."""
    write_checkpoint(output, config, assemble(config, weights, source).half().float())
    write_card(output, config)
