"""The paper's own score network: a fully convolutional, gated U-Net with weight normalisation.

The paper gives the layers in a figure that we don't have. Their number, kernels and strides here are second-hand.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from ..audio.mel import N_MELS

# Kernel and stride of each layer; a stride of -2 is a transposed convolution that doubles the length.
_LAYERS = ((9, 1), (8, 2), (9, 1), (8, 2), (5, 1), (5, 1), (5, 1), (8, -2), (9, 1), (8, -2), (9, 1), (9, 1))
_SKIPS = {7: 3, 8: 2, 9: 1, 10: 0}  # a layer also reads the output of its mirror on the way down
EMBEDDING = 32
_BNF_CHANNELS = 32
_SHRINK = 4  # the total stride
# The size of weight normalisation's direction changes no output, but Adam's steps are absolute. Glorot's is 0.006 at
# the paper's width, where each step of 0.001 turns a filter by a sixth, and the gates shut.
_DIRECTION = 0.05
_GAIN, _BNF_GAIN = 1.5, 0.5  # Glorot's
_LABELS = 0.3  # the embeddings' first standard deviation


def _convolution(inputs: int, outputs: int, kernel: int, stride: int, padding: int, gain: float) -> nn.Module:
    kind = nn.ConvTranspose1d if stride < 0 else nn.Conv1d
    layer = kind(inputs, outputs, kernel, abs(stride), padding)
    nn.init.xavier_normal_(layer.weight, gain)
    nn.init.zeros_(layer.get_parameter("bias"))
    direction = weight_norm(layer, dim=1 if stride < 0 else 0).get_parameter("parametrizations.weight.original1")
    direction.data *= _DIRECTION / direction.data.std()
    return layer


class UNet(nn.Module):
    """ε_θ(x, l, k) for one schedule. With `content_width` 0 it takes no BNF."""

    def __init__(self, levels: int, content_width: int, width: int) -> None:
        super().__init__()
        self.levels = nn.Embedding(levels, EMBEDDING)
        nn.init.normal_(self.levels.weight, std=_LABELS)
        self.layers, self.bnf = nn.ModuleList(), nn.ModuleList()
        rate = 1
        for i, (kernel, stride) in enumerate(_LAYERS):
            gated = i < len(_LAYERS) - 1
            inputs = (width if i else N_MELS) + width * (i in _SKIPS) + 2 * EMBEDDING
            if content_width and gated:
                self.bnf.append(_convolution(content_width, _BNF_CHANNELS, rate, rate, 0, _BNF_GAIN))
                inputs += _BNF_CHANNELS
            outputs = 2 * width if gated else N_MELS
            self.layers.append(_convolution(inputs, outputs, kernel, stride, (kernel - 1) // 2, _GAIN))
            rate = rate * stride if stride > 0 else rate // -stride

    def forward(
        self,
        x: Tensor,
        level: Tensor,
        code: Tensor,
        content: Tensor | None = None,
        convolve: Callable[[nn.Module, Tensor], Tensor] = nn.Module.__call__,
    ) -> Tensor:
        """`x` is (batch, frames, N_MELS), `level` (batch,) and `code`, the speaker's embedding, (batch, EMBEDDING).

        `convolve` applies a layer, which training has a quicker way to do.
        """
        frames = x.shape[1]
        padding = (0, -frames % _SHRINK)
        labels = torch.cat([code, self.levels(level - 1)], dim=-1)[..., None]
        content = None if content is None else F.pad(content.transpose(1, 2), padding).contiguous()
        bnf = [] if content is None else [layer(content) for layer in self.bnf]
        x = F.pad(x.transpose(1, 2), padding)
        outputs: list[Tensor] = []
        for i, layer in enumerate(self.layers):
            skip = [outputs[_SKIPS[i]]] if i in _SKIPS else []
            told = labels.to(x.dtype).expand(-1, -1, x.shape[-1])
            x = convolve(layer, torch.cat([x, *skip, told, *bnf[i : i + 1]], dim=1))
            if i < len(self.layers) - 1:
                x = F.glu(x, dim=1)
                outputs.append(x)
        return x[..., :frames].transpose(1, 2).float()
