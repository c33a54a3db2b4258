"""Content features, which stand in for the paper's BNF: the first layers of a Whisper encoder.

The encoder is written out here because importing `transformers` takes longer than a conversion, and because
its version insists on 30 seconds of input.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import HOP, N_MELS, SAMPLE_RATE, filterbank, power, stft
from .layers import Blocks, GeluLinear, NormedLinear

_N_FFT, _HOP = 400, 160  # samples; Whisper's own mel
_STRIDE = 2 * _HOP  # samples between its output frames
_HEAD_WIDTH = 64
_POSITIONS = 1500


class _Attention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.q_proj = NormedLinear(width, width)
        self.k_proj = NormedLinear(width, width, bias=False)
        self.v_proj = NormedLinear(width, width)
        self.out_proj = nn.Linear(width, width)

    def forward(self, x: Tensor, frames: int) -> Tensor:
        """Only the first `frames` are attended to."""
        q, k, v = (
            p(x).unflatten(-1, (-1, _HEAD_WIDTH)).transpose(1, 2) for p in (self.q_proj, self.k_proj, self.v_proj)
        )
        if q.dtype == torch.bfloat16 and q.is_cpu:  # there, the fused kernel takes twice as long
            scores = q * _HEAD_WIDTH**-0.5 @ k.contiguous().mT
            scores[..., frames:] = -torch.inf
            mixed = scores.softmax(-1) @ v.contiguous()
        else:
            mixed = F.scaled_dot_product_attention(q, k[:, :, :frames], v[:, :, :frames])
        return self.out_proj(mixed.transpose(1, 2).flatten(2))


class _Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.self_attn_layer_norm = nn.LayerNorm(width)
        self.self_attn = _Attention(width)
        self.final_layer_norm = nn.LayerNorm(width)
        self.fc1 = GeluLinear(width, 4 * width)
        self.fc2 = nn.Linear(4 * width, width)

    def forward(self, x: Tensor, frames: int) -> Tensor:
        x = x + self.self_attn(self.self_attn_layer_norm(x), frames)
        return x + self.fc2(self.fc1(self.final_layer_norm(x)))


class ContentEncoder(Blocks):
    """Attribute names follow Whisper's checkpoints on the Hub."""

    def __init__(self, width: int, layers: int, detail_layer: int = 0) -> None:
        super().__init__()
        self.detail_layer = detail_layer
        self.conv1 = nn.Conv1d(N_MELS, width, 3, padding=1)
        self.conv2 = nn.Conv1d(width, width, 3, stride=2, padding=1)
        self.embed_positions = nn.ParameterDict({"weight": torch.empty(_POSITIONS, width)})
        self.layers = nn.ModuleList(_Layer(width) for _ in range(layers))

    @staticmethod
    def mel(wave: Tensor) -> Tensor:
        """Whisper's own input, (..., frames of 10 ms, N_MELS)."""
        bands = torch.as_tensor(filterbank(_N_FFT, 0.0, SAMPLE_RATE / 2), device=wave.device)
        mel = (power(stft(wave, _N_FFT, _HOP)) @ bands).clamp_min(1e-10).log10()
        return (torch.maximum(mel, mel.amax((-2, -1), keepdim=True) - 8) + 4) / 4

    def depths(self, mel: Tensor) -> Iterator[Tensor]:
        """Each layer's output in turn, (batch, frames of 20 ms, width), for a batch of mels."""
        x = F.gelu(self.conv2(F.gelu(self.conv1(mel.mT.to(self.conv1.weight.dtype)))))
        frames, x = x.shape[-1], self.lengthened(x.mT + self.positions(x.shape[-1]))
        for layer in self.layers:
            x = layer(x, frames)
            yield x[:, :frames]

    def positions(self, frames: int) -> Tensor:
        return self.embed_positions["weight"][:frames]

    def hidden(self, mel: Tensor) -> list[Tensor]:
        """The last layer's output and, if there is one, the detail layer's. Each is (frames of 20 ms, width)."""
        detail = []
        for number, (x,) in enumerate(self.depths(mel[None]), 1):
            if number == self.detail_layer:
                detail.append((x - self.positions(len(x))).float())
        return [x.float(), *detail]

    def forward(self, wave: Tensor, centres: Tensor | None = None) -> Tensor:
        """Features of under 30 s of standardised speech, (frames, width).

        With a detail layer, its `width` values and Whisper's N_MELS follow. They keep the sounds that English lacks.
        `centres` are the positions to describe, in samples; by default those of the mel's frames.
        """
        if centres is None:
            centres = torch.arange(len(wave) // HOP + 1, device=wave.device) * HOP
        mel = self.mel(wave)
        parts = [_centred(F.layer_norm(x, x.shape[-1:]), wave, centres, _STRIDE) for x in self.hidden(mel)]
        if self.detail_layer:
            parts.append(3 * _centred(mel, wave, centres, _HOP))
        return torch.cat(parts, dim=-1)


def _centred(x: Tensor, wave: Tensor, centres: Tensor, stride: int) -> Tensor:
    """Features that are `stride` samples apart, less their mean, at the samples `centres`."""
    # The mean holds much of the speaker and the room. Pauses are left out of it, so their length can't move it.
    energy = F.pad(wave, (0, len(x) * stride - len(wave))).view(len(x), -1).square().mean(-1)
    weight = energy / (energy + 0.03 * energy.mean() + 1e-12) + 1e-6
    x = x - weight @ x / weight.sum()
    position = (centres / stride).clamp(0, len(x) - 1)
    left = position.long()
    return torch.lerp(x[left], x[(left + 1).clamp_max(len(x) - 1)], (position - left)[:, None])
