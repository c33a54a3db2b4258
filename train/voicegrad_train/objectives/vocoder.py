"""Training the vocoder: first on spectra alone, then against discriminators, which are never shipped."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from safetensors.torch import save_file
from torch import Tensor, nn

from voicegrad_hub.audio.formants import postfilter
from voicegrad_hub.audio.mel import HOP, MEL_FLOOR, N_FFT, N_MELS, mel_from_magnitude, power
from voicegrad_hub.networks.layers import Block, normalise
from voicegrad_hub.networks.models import Networks, OurNetworks
from voicegrad_hub.networks.pitch import Pitch
from voicegrad_hub.networks.voices import CODE_WIDTH, Voice
from voicegrad_hub.support.files import replacing

from ..data.batches import Crop, TrainingData, stack
from ..data.cache import Clip
from ..stages import AdversarialStage, VocoderStage
from .base import Objective

_WIDTH = 160


class Discriminator(nn.Module):
    """Scores patches of a (batch, frames, bins) log spectrum."""

    def __init__(self, bins: int) -> None:
        super().__init__()
        # The first layer reads 16 values at a stride of 4, which a CPU does far faster than one channel at every point.
        tall = bins > 100
        self.inlet = nn.Conv2d(
            1, 32, (3, 8) if tall else (6, 4), (1, 4) if tall else (2, 2), (1, 2) if tall else (2, 1)
        )
        self.band = nn.Parameter(torch.zeros(1, 32, 1, (bins - 1) // (4 if tall else 2)))
        strides = [(1, 2), (2, 1), (1, 2)] if tall else [(2, 1), (1, 2), (2, 1)]
        widths = pairwise([32, 32, 48, 48])
        self.layers = nn.ModuleList(
            nn.Conv2d(a, b, 3, stride, 1) for (a, b), stride in zip(widths, strides, strict=True)
        )
        self.outlet = nn.Linear(48, 1)
        for layer in (self.inlet, *self.layers):
            nn.init.kaiming_normal_(layer.get_parameter("weight"), a=0.2)

    def forward(self, spectrum: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The scores, and each layer's features."""
        x = self.inlet(((spectrum[:, None] + 3) / 2).contiguous(memory_format=torch.channels_last))
        features = [F.leaky_relu((x + self.band.to(x.dtype)).contiguous(memory_format=torch.channels_last), 0.2)]
        for layer in self.layers:
            features.append(F.leaky_relu(layer(features[-1]), 0.2))
        return self.outlet(features[-1].permute(0, 2, 3, 1)).float(), features


class MelDiscriminator(nn.Module):
    """Scores each frame of a (batch, frames, N_MELS) log10 mel, knowing whose voice it should be.

    It sees every band and a third of a second at once, and so hears the mumble of an averaged mel.
    """

    def __init__(self) -> None:
        super().__init__()
        self.inlet = nn.Linear(2 * N_MELS, _WIDTH)
        self.voice = nn.Linear(CODE_WIDTH, _WIDTH, bias=False)
        self.blocks = nn.ModuleList(Block(_WIDTH, 7) for _ in range(3))
        self.outlet = nn.Linear(_WIDTH, 1)

    def forward(self, mel: Tensor, voice: Tensor) -> tuple[Tensor, list[Tensor]]:
        change = 3 * mel.diff(dim=1, prepend=mel[:, :1])
        x = self.inlet(torch.cat([mel + 2.3, change], dim=-1)).float() + self.voice(voice)[:, None]
        features = []
        for block in self.blocks:
            x = block(x)
            features.append(normalise(x))
        return self.outlet(features[-1]).float(), features


SIZES = (N_FFT, 512, 128)
_FLOOR = 1e-7  # power
_NEPERS = 2.3  # in one unit of log10
_MARGIN = N_FFT // 2 // HOP  # frames at each end of a crop that have no whole window


def spectrum(wave: Tensor, size: int) -> Tensor:
    """Complex (batch, frames, bins). There is no padding, as a crop's edges are not a recording's."""
    return torch.fft.rfft(wave.unfold(-1, size, size // 4) * torch.hann_window(size, device=wave.device))


def _log(energy: Tensor) -> Tensor:
    return 0.5 * (energy + _FLOOR).log()


def _mel(energy: Tensor) -> Tensor:
    with torch.autocast(energy.device.type, enabled=False):
        return mel_from_magnitude((energy + 1e-12).sqrt()).clamp_min(MEL_FLOOR)


def _phase_error(made: Tensor, real: Tensor, voicing: Tensor) -> Tensor:
    """1 − cos of the phase difference, weighted towards strong harmonics. It teaches the shape of a glottal pulse."""
    made_power, real_power = power(made) + _FLOOR, power(real) + _FLOOR
    agreement = (torch.view_as_real(made) * torch.view_as_real(real)).sum(-1) * (made_power * real_power).rsqrt()
    weight = real_power**0.25 * F.interpolate(voicing[:, None], made.shape[1])[:, 0, :, None]
    return ((1 - agreement) * weight).sum() / (weight.sum() + 1)


@torch.no_grad()
def reconstruct(networks: OurNetworks, clip: Clip, voice: Voice) -> Tensor:
    """The log10 mel that the `fast` sampler makes from a clip's pitch and disguised content."""
    whole = Crop(clip, 0, 0, clip.frames)
    content, *pitch = stack(
        [[whole.content(np.random.default_rng(0)), *whole.load(["f0", "voicing"])]], networks.device
    )
    predicted = networks.acoustic(voice, networks.acoustic.inlets(content), Pitch(*pitch))
    return postfilter(networks.statistics.restore(predicted.mel[0]))


class _Analysis:
    """Some audio's spectra at each of SIZES, and its mel."""

    def __init__(self, wave: Tensor) -> None:
        self.spectra = [spectrum(wave, size) for size in SIZES]
        energies = [power(each) for each in self.spectra]
        self.logs, self.mel = [_log(energy) for energy in energies], _mel(energies[0])

    def distance(self, other: "_Analysis") -> Tensor:
        spectra = [F.l1_loss(ours, theirs) for ours, theirs in zip(self.logs, other.logs, strict=True)]
        return torch.stack(spectra).mean() + _NEPERS * F.l1_loss(self.mel, other.mel)


class Attempt(NamedTuple):
    losses: dict[str, Tensor]
    made: _Analysis
    real: _Analysis
    given: Tensor  # the vocoder's input
    crops: list[Crop]


Batch = tuple[list[Crop], list[Tensor]]


class VocoderObjective(Objective[Batch]):
    stage: VocoderStage

    def parts(self) -> dict[str, nn.Module]:
        return {"vocoder": self.networks.vocoder}

    def input_mel(self, rng: Generator, crop: Crop, mel: Tensor) -> Tensor:
        """The paper's samplers leave some noise in the mel."""
        return mel + rng.uniform(0, 0.08) * torch.randn_like(mel) if rng.random() < 0.3 else mel

    def draw(self, rng: Generator) -> Batch:
        crops = [self.data.draw(rng, self.stage.frames, self.stage.background) for _ in range(self.stage.batch)]
        pulses = [crop._replace(clip=crop.clip.glottal or crop.clip).load(["phase", "wave"]) for crop in crops]
        return crops, stack([crop.load(["mel", "f0", "voicing"]) for crop in crops], self.device) + stack(
            pulses, self.device
        )

    def attempt(self, batch: Batch, rng: Generator) -> Attempt:
        crops, (mel, f0, voicing, phase, wave) = batch
        mel = torch.stack([self.input_mel(rng, *each).to(self.device) for each in zip(crops, mel, strict=True)])
        vocoder = self.networks.vocoder
        controls = vocoder.controls(mel, f0)
        made, twin = (
            _Analysis(vocoder.render(each, mel, f0, phase.flatten(1))) for each in (controls, controls.detach())
        )
        real = _Analysis(wave.flatten(1))
        # The distance to the recording alone is least with no noise at all, which turns every hiss into a buzz.
        # Less the distance to a twin with other noise, it is least with the right amount (Gritsenko et al., 2020).
        losses = {
            "spectra": made.distance(real) - self.stage.repulsion * made.distance(twin),
            "phase": 0.5 * _phase_error(made.spectra[1], real.spectra[1], voicing),
        }
        return Attempt(losses, made, real, mel, crops)

    def losses(self, batch: Batch, rng: Generator, step: int) -> dict[str, Tensor]:
        return self.attempt(batch, rng).losses


class AdversarialObjective(VocoderObjective):
    """Least-squares and feature-matching losses from the mel's discriminator, and from one of the spectra's in turn."""

    stage: AdversarialStage

    def __init__(self, networks: Networks, data: TrainingData, stage: AdversarialStage, scratch: Path) -> None:
        super().__init__(networks, data, stage)
        self.discriminators = nn.ModuleList([*(Discriminator(size // 2 + 1) for size in SIZES), MelDiscriminator()])
        self.discriminators.to(self.device)
        self.scratch = scratch

    def parts(self) -> dict[str, nn.Module]:
        return {**super().parts(), "discriminators": self.discriminators}

    def _codes(self, crops: list[Crop]) -> Tensor:
        if not self.data.bank:
            return torch.zeros(len(crops), CODE_WIDTH, device=self.device)
        return self.data.voices_of(crops).code[:, :CODE_WIDTH].to(self.device)

    def _predicted(self, crop: Crop) -> Tensor:
        """The acoustic model's mel, which is computed once for the whole clip and kept on disk."""
        if not (file := self.scratch / f"{crop.clip.file.stem}-{crop.speaker}.safetensors").exists():
            assert isinstance(self.networks, OurNetworks)
            self.scratch.mkdir(parents=True, exist_ok=True)
            mel = reconstruct(self.networks, crop.clip, self.data.voices_of([crop]).to(self.device))
            with replacing(file) as partial:
                save_file({"mel": mel.half().cpu().contiguous()}, partial)
        return crop._replace(clip=Clip(file, crop.clip.frames)).load(["mel"])[0]

    def input_mel(self, rng: Generator, crop: Crop, mel: Tensor) -> Tensor:
        share = self.stage.predicted if crop.speaker < len(self.data.voices) else self.stage.predicted_background
        return self._predicted(crop) if rng.random() < share else super().input_mel(rng, crop, mel)

    def losses(self, batch: Batch, rng: Generator, step: int) -> dict[str, Tensor]:
        losses, made, real, mel, crops = self.attempt(batch, rng)
        # Discriminators reward any lifelike envelope. This holds the vocoder to the one that it was asked for.
        drift = made.mel - mel[:, _MARGIN : _MARGIN + made.mel.shape[1]].clamp_min(MEL_FLOOR)
        losses["envelope"] = self.stage.envelope_weight * _NEPERS * F.avg_pool1d(drift, 4, 2).abs().mean()

        turn = step % len(SIZES)
        verdicts = {
            "spectrum": [self.discriminators[turn](audio.logs[turn]) for audio in (made, real)],
            "mel": [self.discriminators[-1](audio.mel, self._codes(crops)) for audio in (made, real)],
        }
        weights = {"spectrum": self.stage.adversarial_weight, "mel": self.stage.mel_adversarial_weight}
        for name, ((made_score, made_features), (real_score, real_features)) in verdicts.items():
            matching = [
                F.l1_loss(ours, theirs.detach()) for ours, theirs in zip(made_features, real_features, strict=True)
            ]
            losses[f"{name}_adversarial"] = weights[name] * (
                (1 - made_score).square().mean() + torch.stack(matching).sum()
            )
            losses[f"{name}_discriminator"] = (1 - real_score).square().mean() + made_score.square().mean()
        return losses
