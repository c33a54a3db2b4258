"""Starting from another checkpoint's weights, in networks that may have grown."""

from dataclasses import replace

import torch
from torch import Tensor

from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import Architecture, Config
from voicegrad_hub.networks.voices import PER_VOICE
from voicegrad_hub.support.errors import VoiceGradError

GROWING = (
    "encoder_blocks",
    "detail_layer",
    "pitch_classes",
    "mean_from_encoder",
    "reference_blocks",
    "cleaner_blocks",
    "annealer_blocks",
    "top_band_blocks",
    "whispers",
    "live_blocks",
    "separator_blocks",
    "diarizer_blocks",
    "kernel_centres",
)
_EXTENDED = ("encoder_blocks", "pitch_classes")  # the others can only be added whole
_PER_SPEAKER = ("score.voices", "score.background", "score.sessions")


def grows(old: Architecture, new: Architecture) -> bool:
    sizes = {key: (getattr(old, key), getattr(new, key)) for key in GROWING}
    allowed = {key: b for key, (a, b) in sizes.items() if a < b and (key in _EXTENDED or not a)}
    return replace(old, **allowed) == new


def grown_to(shape: Architecture, parent: Architecture) -> Architecture:
    """With all that the parent has more of. So a recipe outlives the growth of the bundled networks."""
    keys = GROWING if shape.network == parent.network == "convnext" else ("pitch_classes",)
    return replace(shape, **{key: max(getattr(shape, key), getattr(parent, key)) for key in keys})


def _insert_rows(tensor: Tensor, at: int, total: int, value: float) -> Tensor:
    return torch.cat([tensor[:at], tensor.new_full((total - len(tensor), *tensor.shape[1:]), value), tensor[at:]])


@torch.no_grad()
def inherit(networks: Networks, config: Config, parent: Networks, parent_config: Config) -> None:
    """A parent gives what it has, but its score network only to one of the same kind. What is new starts silent."""
    weights, theirs = networks.state_dict(), parent.state_dict()
    if same_kind := grows(parent_config.architecture, config.architecture):
        for row, id in enumerate(config.speakers):
            if id in parent_config.speakers:
                weights["score.voices"][row] = theirs["score.voices"][parent_config.speakers.index(id)]
    if same_kind and networks.has_acoustic_model:
        for name in ("score.style.weight", "score.style.bias"):
            theirs[name] = _insert_rows(theirs[name], parent.speakers.style_sizes[0], len(weights[name]), 0)
        for block in range(parent_config.architecture.encoder_blocks, config.architecture.encoder_blocks):
            for name in ("weight", "bias"):
                weights[f"score.encoder.blocks.{block}.project.{name}"].zero_()
    if networks.tracker.classes > parent.tracker.classes:
        for name, value in (("tracker.outlet.weight", 0), ("tracker.outlet.bias", -2)):
            theirs[name] = _insert_rows(theirs[name], parent.tracker.classes, len(weights[name]), value)

    tied = ("score.", "reference.", "cleaner.", "annealer.", "kernel.", "statistics.", "listener.", "talker.")
    inherited = (
        "vocoder.",
        "tracker.",
        "top_band.",
        "live_top_band.",
        "separator.",
        "diarizer.",
        *(tied if same_kind else ()),
    )
    for name, weight in weights.items():
        if name not in theirs or not name.startswith(inherited) or name in PER_VOICE:
            continue
        if theirs[name].shape == weight.shape:
            weight.copy_(theirs[name])
        elif name not in _PER_SPEAKER:
            raise VoiceGradError(f"The recipe's [model] gives {name} another shape than it has in start_from.")
