"""Two other converters' networks at their published sizes, in float32 with random weights, for timing only."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from ...audio.mel import log_mel
from ...networks.unet import EMBEDDING, UNet
from ...sampling.samplers import reverse_diffusion
from ...sampling.schedules import CosineSchedule

_PAPER_BNF_WIDTH = 144


def paper_design(transformers: Any, device: torch.device | None = None) -> Callable[[Tensor], Tensor]:
    """Eleven passes of the 512-wide U-Net, then HiFi-GAN V1. Its BNF extractor is not counted."""
    schedule = CosineSchedule()
    network = UNet(schedule.levels, _PAPER_BNF_WIDTH, 512).to(device).eval()
    for layer in (*network.layers, *network.bnf):
        parametrize.remove_parametrizations(layer, "weight")
    config = transformers.SpeechT5HifiGanConfig(
        upsample_rates=[8, 8, 2, 2], upsample_kernel_sizes=[16, 16, 4, 4], normalize_before=False
    )
    vocoder = transformers.SpeechT5HifiGan(config).to(device).eval()

    def run(wave: Tensor) -> Tensor:
        mel = log_mel(wave)[None]
        code = torch.randn(1, EMBEDDING, device=device)
        content = torch.randn(1, mel.shape[1], _PAPER_BNF_WIDTH, device=device)

        def score(x: Tensor, level: int) -> Tensor:
            return network(x, torch.tensor([level], device=device), code, content)

        *_, mel = reverse_diffusion(score, mel, schedule)
        return vocoder(mel)

    return run


def knn_vc_design(transformers: Any) -> Callable[[Tensor], Tensor]:
    """Six layers of WavLM-Large, then HiFi-GAN V1 at WavLM's frame rate. Its search for neighbours is not counted."""
    sizes = {"hidden_size": 1024, "num_hidden_layers": 6, "num_attention_heads": 16, "intermediate_size": 4096}
    encoder = transformers.WavLMModel(
        transformers.WavLMConfig(**sizes, feat_extract_norm="layer", do_stable_layer_norm=True)
    ).eval()
    config = transformers.SpeechT5HifiGanConfig(
        model_in_dim=1024, upsample_rates=[10, 8, 2, 2], upsample_kernel_sizes=[20, 16, 4, 4], normalize_before=False
    )
    vocoder = transformers.SpeechT5HifiGan(config).eval()
    return lambda wave: vocoder(encoder(wave[None]).last_hidden_state)
