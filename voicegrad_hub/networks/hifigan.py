"""HiFi-GAN, the paper's vocoder, from a checkpoint in the format of `microsoft/speecht5_hifigan`."""

import math
import os
from typing import Any

from safetensors import SafetensorError
from torch import nn

from ..audio.mel import HOP, N_MELS, SAMPLE_RATE
from ..support.errors import CheckpointError
from ..support.optional import require


def load_hifigan(name: str | os.PathLike[str], **hub_options: Any) -> nn.Module:
    """A module from log10 (batch, frames, N_MELS) to (batch, frames * HOP)."""
    name = os.fspath(name)
    kind = require("transformers", "HiFi-GAN").SpeechT5HifiGan
    try:
        model, report = kind.from_pretrained(name, use_safetensors=True, output_loading_info=True, **hub_options)
    except (OSError, ValueError, RuntimeError, SafetensorError) as error:
        raise CheckpointError(f"Cannot load the HiFi-GAN {name!r}: {error}") from error
    if wrong := sorted(map(str, (*report["missing_keys"], *report["unexpected_keys"]))):
        raise CheckpointError(f"{name!r} is not a whole HiFi-GAN: {', '.join(wrong[:5])} missing or unexpected.")
    found = (model.config.model_in_dim, model.config.sampling_rate, math.prod(model.config.upsample_rates))
    if found != (N_MELS, SAMPLE_RATE, HOP):
        raise CheckpointError(
            f"The HiFi-GAN {name!r} has (bands, rate, hop) {found}, and we need {N_MELS, SAMPLE_RATE, HOP}."
        )
    vocoder: nn.Module = model.float().eval().requires_grad_(False)
    return vocoder
