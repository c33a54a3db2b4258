"""Where a run's weights come from, and how they leave it as a checkpoint."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from voicegrad_hub.hub.card import write_card
from voicegrad_hub.hub.checkpoint import fill, read_checkpoint, write_checkpoint
from voicegrad_hub.hub.locating import locate
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import FORMAT_VERSION, Architecture, Config, Voice
from voicegrad_hub.networks.voices import PER_VOICE
from voicegrad_hub.support.errors import VoiceGradError

from ..corpus.batches import TrainingData, mel_statistics, pitch_range
from ..recipe import Recipe
from ..stages import AcousticStage, AdversarialStage, EncoderStage, ScoreStage
from .inheritance import GROWING, grown_to, grows, inherit


class Parent(NamedTuple):
    """The checkpoint that a recipe starts from."""

    config: Config
    networks: Networks


def find_parent(recipe: Recipe, begun: Architecture | None = None) -> tuple[Architecture, Parent | None]:
    """The shape of the model to train, and the checkpoint that it starts from.

    A run that has `begun` in some shape keeps it, though a later release may bundle another.
    """
    parent, shape = None, recipe.model or Architecture()
    if recipe.start_from:
        parent = Parent(*read_checkpoint(locate(None if recipe.start_from == "bundled" else recipe.start_from)))
        theirs = parent.config.architecture
        shape = begun if begun and recipe.model in (None, begun) else grown_to(recipe.model or theirs, theirs)
        if shape != begun and shape.network == theirs.network and not grows(theirs, shape):
            raise VoiceGradError(
                f"The recipe's [model] differs from that of {recipe.start_from!r}, and may only add to its "
                f"{', '.join(GROWING)}. Leave it out to use that one's."
            )
    kinds = {stage.kind for stage in recipe.stages}
    if "top_band" in kinds and not (shape.top_band_blocks and recipe.data.full_band):
        raise VoiceGradError("A top_band stage needs model.top_band_blocks and data.full_band.")
    if "cleaner" in kinds and not (shape.cleaner_blocks and shape.reference_blocks):
        raise VoiceGradError("A cleaner stage needs model.cleaner_blocks and model.reference_blocks.")
    if "separator" in kinds and not (shape.separator_blocks and recipe.data.music):
        raise VoiceGradError("A separator stage needs model.separator_blocks and data.music.")
    if not recipe.data.music and recipe.mixes_in_music:
        raise VoiceGradError("A stage's music needs data.music.")
    if "diarizer" in kinds and not shape.diarizer_blocks:
        raise VoiceGradError("A diarizer stage needs model.diarizer_blocks.")
    if recipe.keep_voices and not (parent and grows(parent.config.architecture, shape)):
        raise VoiceGradError("With keep_voices, the recipe's [model] must be of the same kind as start_from's.")
    if "kernel" in kinds and not shape.kernel_centres:
        raise VoiceGradError("A kernel stage needs model.kernel_centres.")
    if shape.kernel_centres and not shape.reference_blocks:
        raise VoiceGradError("model.kernel_centres needs model.reference_blocks.")
    if "second_pass" in kinds and not shape.detail_layer:
        raise VoiceGradError("A second_pass stage needs model.detail_layer.")
    if "annealer" in kinds and not shape.annealer_blocks:
        raise VoiceGradError("An annealer stage needs model.annealer_blocks.")
    if kinds & {"listener", "talker", "live"} and not shape.live_blocks:
        raise VoiceGradError("A listener, talker or live stage needs model.live_blocks.")
    if shape.network == "unet" and (
        kinds & {"encoder", "conversion"} or shape.reference_blocks or shape.detail_layer or shape.live_blocks
    ):
        raise VoiceGradError("The U-Net has no encoder, reference_blocks, detail_layer or live_blocks. Leave them out.")
    if shape.network == "unet" and shape.annealer_blocks:
        raise VoiceGradError("The U-Net runs the paper's samplers by itself. Leave annealer_blocks out.")
    if not shape.reference_blocks and any(
        isinstance(stage, EncoderStage) and stage.readouts for stage in recipe.stages
    ):
        raise VoiceGradError("A stage's readouts need model.reference_blocks.")
    if not shape.reference_blocks and any(getattr(stage, "predicted_background", 0) for stage in recipe.stages):
        raise VoiceGradError("A stage's predicted_background needs model.reference_blocks.")
    if shape.detail_layer > shape.content_layers:
        raise VoiceGradError("model.detail_layer must be one of the content_layers.")
    if shape.network == "unet" and any(
        isinstance(stage, AdversarialStage) and stage.predicted for stage in recipe.stages
    ):
        raise VoiceGradError(
            "The U-Net has no one-step mels to tune a vocoder on. Set predicted = 0 in adversarial stages."
        )
    if shape.network == "unet" and any(isinstance(stage, AcousticStage) and stage.revoiced for stage in recipe.stages):
        raise VoiceGradError("The U-Net trains on each clip's own BNF, as in the paper. Leave revoiced out.")
    if shape.network != "unet" and any(isinstance(stage, ScoreStage) and stage.first_view for stage in recipe.stages):
        raise VoiceGradError('A stage\'s first_view needs model.network = "unet".')
    return shape, parent


def new_config(
    recipe: Recipe, shape: Architecture, ids: list[str], data: TrainingData, parent: Parent | None
) -> Config:
    datasets = tuple(dict.fromkeys((*recipe.datasets, *(parent.config.datasets if parent else ()))))
    if recipe.keep_voices and parent:
        if ids != parent.config.speakers:
            raise VoiceGradError(f"With keep_voices, the voices must be {', '.join(parent.config.speakers)}.")
        return replace(parent.config, architecture=shape, license=recipe.license, datasets=datasets, evaluation=None)
    described = {voice.id: voice.description for voice in parent.config.voices} if parent else {}
    described |= {voice.id: voice.description for voice in recipe.voices if voice.description}
    return Config(
        FORMAT_VERSION,
        tuple(Voice(id, described.get(id, "")) for id in ids),
        shape,
        background_speakers=0 if shape.reference_blocks else len(data.background),
        sessions=max(clip.session for clips in data.voices for clip in clips),
        license=recipe.license,
        datasets=datasets,
    )


@torch.no_grad()
def initial_networks(config: Config, data: TrainingData, parent: Parent | None, keep_voices: bool = False) -> Networks:
    networks = Networks(config)
    if keep_voices and parent:
        inherit(networks, config, parent.networks, parent.config)
        theirs = parent.networks.state_dict()
        networks.load_state_dict({name: theirs[name] for name in PER_VOICE if name in theirs}, strict=False)
        return networks
    networks.pitch_range.copy_(torch.stack([pitch_range(clips) for clips in data.voices]))
    networks.statistics.mean, networks.statistics.std = mel_statistics(
        [clip for clips in data.voices for clip in clips]
    )
    if parent:
        inherit(networks, config, parent.networks, parent.config)
    return networks


def assemble(config: Config, weights: dict[str, Tensor], source: Path) -> Networks:
    networks = Networks(config)
    fill(networks, {name: weight for name, weight in weights.items() if not name.startswith("discriminators.")}, source)
    return networks


def export(output: Path, config: Config, weights: dict[str, Tensor], source: Path, data: TrainingData | None) -> None:
    """Write a checkpoint, rounded to half precision. Given `data`, a voice gets the pitch range of its own session."""
    if data:
        weights = {**weights, "pitch_range": torch.stack([pitch_range(clips) for clips in data.own_sessions()])}
    write_checkpoint(output, config, assemble(config, weights, source).half().float())
    write_card(output, config)
