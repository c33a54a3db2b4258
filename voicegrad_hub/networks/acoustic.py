"""The acoustic model: a mel for some content and pitch, in a voice. The `fast` sampler is its prediction.

    hidden = trunk(content, pitch, code)
    output = common(hidden) + features(hidden) @ W

W is the voice's own. It is solved in closed form on a reference, and the model is trained through that solve.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import N_MELS, smoothed
from .config import Architecture
from .layers import Memory, Stack, zero_linear
from .pitch import PITCH_FEATURES, Pitch, from_scale, harmonic_comb, pitch_input
from .solve import Frames, solve
from .voices import CODE_WIDTH, Voice

_HARMONIC_BANDS, _HARMONIC_REACH = (4, 20, 36), 16  # mel bands: the centres and half-width of three regions
# The columns of W: the normalised mel, the microprosody, and how deep the harmonics are in each of those regions.
OUTPUTS = N_MELS + 1 + len(_HARMONIC_BANDS)
DETAIL_SCALE = 10.0  # of the microprosody's column, over log F0
MOST_DETAIL = 0.12  # in log F0: two semitones
RIDGE = 0.015  # λ, in frames; less gains likeness, and costs MOS
_OUTLINE = 7  # frames
_CONSTANT = 0.5  # the feature that stands for a bias
_LIVELINESS = 1.4  # a regression gives each sound's average microprosody, which is flatter than any real one
_LARGEST_ERROR = 1.2  # in the normalised mel; a larger one is more likely a noise than the voice
_PAUSE, _PAUSE_WEIGHT = -2.6, 0.1  # the log10 mel's peak under which a frame is no speech; and its weight in a solve


class Prediction(NamedTuple):
    hidden: Tensor  # (batch, frames, width)
    mel: Tensor  # normalised, (batch, frames, N_MELS)
    pitch: Pitch | None  # that of the mel's harmonics, if it was given one


class Examples(NamedTuple):
    """Speech to fit a voice to. Each tensor is (batch, frames, ...)."""

    content: Tensor  # best of a copy in another voice, since a clip's own content gives its speaker away
    mel: Tensor  # normalised
    pitch: Pitch
    weight: Tensor  # of each frame, (batch, frames, 1)


def speech_weight(mel: Tensor) -> Tensor:
    """From 1 in speech to little in a pause, (..., frames, 1), for a log10 mel."""
    return (mel.amax(-1, keepdim=True) - _PAUSE).clamp(_PAUSE_WEIGHT, 1)


def outline(f0: Tensor, share: Tensor | float = 1.0) -> Tensor:
    """A melody, (batch, frames), without this share of its microprosody. Tones and stress are slower, and stay."""
    return f0 * (share * (smoothed(f0.log().T, _OUTLINE).T - f0.log())).exp()


def _ripples(comb: Tensor) -> Tensor:
    """A (batch, frames, N_MELS) comb about its local mean, in each region: (..., regions, N_MELS)."""
    ripple = comb - F.avg_pool1d(comb, 7, 1, 3, count_include_pad=False)
    distance = torch.arange(N_MELS, device=comb.device) - torch.tensor(_HARMONIC_BANDS, device=comb.device)[:, None]
    return ripple[..., None, :] * (1 - distance.abs() / _HARMONIC_REACH).clamp_min(0)


def own_mel(outputs: Tensor, comb: Tensor | None) -> Tensor:
    """What a voice's (batch, frames, OUTPUTS) add to the normalised mel, whose pitch has this `harmonic_comb`."""
    harmonics = 0 if comb is None else (outputs[..., N_MELS + 1 :, None] * _ripples(comb)).sum(-2)
    return outputs[..., :N_MELS] + harmonics


class Head(nn.Module):
    """The voice's own part of the outputs. A stream shares it."""

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.layer = nn.Linear(shape.width, shape.voice_features)

    def features(self, hidden: Tensor) -> Tensor:
        """φ, in which a voice is linear: a vector of length 1, and a constant."""
        return F.pad(F.normalize(F.gelu(self.layer(hidden).float()), dim=-1), (0, 1), value=_CONSTANT)

    def forward(self, hidden: Tensor, weights: Tensor, comb: Tensor, memory: Memory) -> Tensor:
        """A stream's `own_mel`."""
        return own_mel(self.features(hidden) @ weights, comb)


class AcousticModel(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.content_width = shape.content_width
        self.style = zero_linear(CODE_WIDTH, shape.encoder_blocks * 2 * shape.width + N_MELS)
        self.content_inlet = nn.Linear(shape.content_width, shape.width)
        self.detail_inlet = zero_linear(shape.content_width + N_MELS, shape.width) if shape.detail_layer else None
        self.pitch_inlet = nn.Linear(PITCH_FEATURES + 2, shape.width, bias=False)
        self.stack = Stack(shape.width, shape.encoder_blocks, kernel=7)
        self.outlet = zero_linear(shape.width, 2 * N_MELS + 2)
        self.head = Head(shape)
        self.microprosody = zero_linear(shape.width, 1)

    def styles(self, code: Tensor) -> tuple[Tensor, Tensor]:
        """The blocks' scales and shifts, and the voice's mean mel, (batch, 1, N_MELS)."""
        styles = self.style(code).float()
        return styles[:, :-N_MELS], styles[:, None, -N_MELS:]

    def inlets(self, content: Tensor) -> Tensor:
        """(batch, frames, features) to the blocks' width. The streaming encoder imitates this."""
        x = self.content_inlet(content[..., : self.content_width])
        return x if self.detail_inlet is None else x + self.detail_inlet(content[..., self.content_width :])

    def hidden(self, code: Tensor, inlets: Tensor, pitch: Pitch | None) -> Tensor:
        x = inlets if pitch is None else inlets + self.pitch_inlet(pitch_input(pitch))
        return self.stack(x, self.styles(code)[0]).float()

    def common(self, code: Tensor, hidden: Tensor, f0: Tensor | None) -> Tensor:
        """The normalised mel that the code alone gives: an envelope, and a gain on the harmonics of `f0`."""
        envelope, gain = self.outlet(hidden).float()[..., :-2].chunk(2, dim=-1)
        return self.styles(code)[1] + envelope + (0 if f0 is None else gain * harmonic_comb(f0))

    def melody(self, hidden: Tensor) -> Pitch:
        """The pitch that the model makes up, from frames that were given none."""
        position, voicing = self.outlet(hidden).float()[..., -2:].unbind(-1)
        return Pitch(from_scale(position / 8 + 0.45), voicing.sigmoid())

    def errors(self, code: Tensor, hidden: Tensor, examples: Examples, given: Tensor) -> Tensor:
        """Y, what W has to make up, (batch, frames, OUTPUTS). `given` is the F0 that `hidden` was made from."""
        f0, voicing = examples.pitch
        mel = (examples.mel - self.common(code, hidden, f0)).clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
        detail = DETAIL_SCALE * (f0 / given).log().clamp(-MOST_DETAIL, MOST_DETAIL)[..., None]
        detail = (detail - self.microprosody(hidden).float()) * (voicing > 0.5)[..., None]
        ripples = _ripples(harmonic_comb(f0))
        depths = (ripples * mel[..., None, :]).sum(-1) / (ripples.square().sum(-1) + 3)  # near 0 where there are none
        return torch.cat([mel - (depths[..., None] * ripples).sum(-2), detail, depths], dim=-1)

    def frames(self, code: Tensor, examples: Examples) -> Frames:
        given = examples.pitch._replace(f0=outline(examples.pitch.f0))
        hidden = self.hidden(code, self.inlets(examples.content), given)
        errors = self.errors(code, hidden, examples, given.f0)
        return Frames(self.head.features(hidden), errors, examples.mel, examples.weight)

    def fitted(self, code: Tensor, frames: list[Frames], looseness: float = 1.0) -> tuple[Tensor, Tensor]:
        """One voice's code and W. `looseness` multiplies λ."""
        return code, solve(frames, looseness * RIDGE)[None].to(code)

    def forward(self, voice: Voice, inlets: Tensor, pitch: Pitch | None, speaking: Tensor | float = 0.0) -> Prediction:
        """Where `speaking`, (batch, frames), is 1, the voice's own microprosody replaces that of `pitch`."""
        given = pitch and pitch._replace(f0=outline(pitch.f0, speaking))
        hidden = self.hidden(voice.code, inlets, given)
        own = self.head.features(hidden) @ voice.weights
        if given:
            detail = _LIVELINESS / DETAIL_SCALE * (self.microprosody(hidden).float()[..., 0] + own[..., N_MELS])
            pitch = given._replace(f0=given.f0 * (speaking * detail.clamp(-MOST_DETAIL, MOST_DETAIL)).exp())
        mel = self.common(voice.code, hidden, pitch and pitch.f0) + own_mel(own, pitch and harmonic_comb(pitch.f0))
        return Prediction(hidden, mel, pitch)

    def intonation(self, voice: Voice, inlets: Tensor) -> Pitch:
        """The pitch with which a voice would say this content, around its own median."""
        f0, voicing = self.melody(self.hidden(voice.code, inlets, None))
        centre = (f0.log() * voicing).sum(1, keepdim=True) / voicing.sum(1, keepdim=True).clamp_min(1e-6)
        return Pitch(f0 * voice.pitch_range[:, :1] / centre.exp(), voicing)
