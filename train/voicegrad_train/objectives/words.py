"""The content encoder's loss: in a rendered conversion, it must hear what it hears in the source.

Rebuilding clips never asks a voice for a sound that its speaker has not said, and converting does.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.layers import normalise
from voicegrad_hub.networks.models import Networks
from voicegrad_hub.networks.streaming_decoder import formants

from ..data.batches import TrainingData

_AXIS_CROPS, _FRAMES = 300, 64
_CHOOSINESS = 5  # the power of its steadiness by which an axis is weighted


def word_axes(apart: Tensor, spread: Tensor) -> Tensor:
    """A (width, width) map that whitens features, and keeps what stays the same from one speaker or room to another.

    `spread` holds features of all kinds of speech, and `apart` the differences between two hearings of the same frames.
    """
    noise, total = apart.double().T.cov(), spread.double().T.cov()
    ridge = 0.02 * total.diag().mean() * torch.eye(len(total))
    white = torch.linalg.inv(torch.linalg.cholesky(total + ridge)).T
    unsteady, axes = torch.linalg.eigh(white.T @ (noise + 2 * ridge) @ white)
    return (white @ axes * (1 - unsteady / 2).clamp_min(0) ** _CHOOSINESS).float()


def _centred(x: Tensor, weight: Tensor) -> Tensor:
    return x - (x * weight).sum(1, keepdim=True) / weight.sum(1, keepdim=True)


class WordsLoss:
    def __init__(self, networks: Networks, data: TrainingData, content: ContentEncoder) -> None:
        self.vocoder = networks.vocoder.requires_grad_(False)
        self.content = content.to(networks.device).requires_grad_(False)
        rng, width = np.random.default_rng(0), content.conv2.out_channels
        crops = [data.draw(rng, _FRAMES, 0.8) for _ in range(_AXIS_CROPS)]
        own = torch.cat([crop.load(["content0"])[0][:, :width] for crop in crops])
        other = torch.cat([crop.content(rng)[:, :width] for crop in crops])
        self.axes = word_axes(own - other, own).to(networks.device)

    def _heard(self, wave: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The last layer's features on the word axes, and each of their frames' weight."""
        *_, last = self.content.depths(self.content.mel(wave))
        weight = F.interpolate(weight.mT, last.shape[1]).mT
        return _centred(normalise(last.float()), weight) @ self.axes, weight[..., 0]

    def __call__(self, mel: Tensor, f0: Tensor, source: Tensor, weight: Tensor) -> Tensor:
        """Of a conversion's log10 mel and F0, its source's waveform, and the `speech_weight` of that.

        Only the formants' movements get a gradient. Given the rest, a network lays one fixed ripple over every voice.
        """
        made = self.vocoder(mel.detach() + formants(_centred(mel - mel.detach(), weight)), f0)
        (heard, share), (wanted, _) = self._heard(made, weight), self._heard(source, weight)
        return ((1 - F.cosine_similarity(heard, wanted, dim=-1)) * share).sum() / share.sum()
