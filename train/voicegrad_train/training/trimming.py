"""Fewer of Whisper's layers for a trained model: its inlets are fitted anew, to give what they gave with them all.

Nothing after the inlets changes, so the voices and the stream's networks stay as they are.
"""

from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from tqdm import tqdm

from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import Config
from voicegrad_hub.networks.score import ScoreNetwork

from ..corpus import augment
from ..corpus.batches import TrainingData
from ..corpus.preparation import content_encoder

_CROPS, _FRAMES = 700, 320  # a small corpus gets fewer: at most `_PASSES` times its length
_PASSES = 4
_BACKGROUND, _DEGRADED = 0.85, 0.4  # shares of the crops
_RIDGE = 100.0  # in frames


@torch.no_grad()
def trim(config: Config, networks: Networks, data: TrainingData, layers: int) -> Config:
    """Change the networks, which are on the CPU, in place, and return their new config."""
    score, shape, rng = networks.score, replace(config.architecture, content_layers=layers), np.random.default_rng(0)
    assert isinstance(score, ScoreNetwork)
    deep, shallow = (content_encoder(each, torch.device("cpu")) for each in (config.architecture, shape))
    frames = sum(clip.frames for clips in data.voices + data.background for clip in clips)
    products = wanted = torch.zeros((), dtype=torch.float64)
    for _ in tqdm(range(min(_CROPS, _PASSES * frames // _FRAMES + 1)), "trimming", unit="clip", disable=None):
        wave = data.draw(rng, _FRAMES, _BACKGROUND).load(["wave"])[0].numpy().ravel()
        wave = augment.degrade(wave, rng, False, data.places) if rng.random() < _DEGRADED else standardise(wave)
        inputs = F.pad(shallow(torch.from_numpy(wave)), (0, 1), value=1)
        products = products + inputs.T @ inputs
        wanted = wanted + inputs.T @ score.content_inlets(deep(torch.from_numpy(wave)))
    fit = torch.linalg.solve(products + _RIDGE * torch.eye(len(products)), wanted).T
    score.content_inlet.weight.copy_(fit[:, : shape.content_width])
    score.content_inlet.bias.copy_(fit[:, -1])
    if score.detail_inlet:
        score.detail_inlet.weight.copy_(fit[:, shape.content_width : -1])
        score.detail_inlet.bias.zero_()
    return replace(config, architecture=shape)
