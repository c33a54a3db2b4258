"""Training the vocoder: first on spectra alone, then against discriminators on the score network's mels."""

from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from numpy.random import Generator
from safetensors.torch import save_file
from torch import Tensor, nn

from voicegrad_hub.audio.mel import HOP, MEL_FLOOR, N_FFT, mel_from_magnitude, power
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.speakers import VOICE_WIDTH
from voicegrad_hub.support.files import replacing

from ..corpus.batches import Crop, TrainingData, speaker_weights, stack
from ..corpus.cache import Clip
from ..stages import AdversarialStage, VocoderStage
from .base import Objective
from .discriminator import Discriminator, MelDiscriminator
from .prediction import by_reference, reconstruct

SIZES = (N_FFT, 512, 128)
_FLOOR = 1e-7  # power
_FITTED = 0.4  # at most, of the way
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

    def __init__(self, networks: Networks, data: TrainingData, stage: VocoderStage) -> None:
        super().__init__(networks, data.where(lambda clip: not clip.crowd), stage)

    def parts(self) -> dict[str, nn.Module]:
        return {"vocoder": self.networks.vocoder}

    def input_mel(self, rng: Generator, crop: Crop, mel: Tensor) -> Tensor:
        """The paper's samplers leave some noise in the mel."""
        return mel + rng.uniform(0, 0.08) * torch.randn_like(mel) if rng.random() < 0.3 else mel

    def draw(self, rng: Generator) -> Batch:
        crops = [self.data.draw(rng, self.stage.frames, self.stage.background) for _ in range(self.stage.batch)]
        return crops, stack([crop.load(["mel", "f0", "voicing", "phase", "wave"]) for crop in crops], self.device)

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

    @torch.no_grad()
    def _voices(self, crops: list[Crop]) -> Tensor:
        if not self.networks.has_acoustic_model:
            return torch.zeros(len(crops), VOICE_WIDTH, device=self.device)
        table = self.networks.speakers
        return table.embed(
            speaker_weights(table, [crop.speaker for crop in crops], [crop.clip.session for crop in crops])
        )

    def _prediction(self, clip: Clip, speaker: int, view: int) -> Clip:
        """The score network's mel for a whole clip, computed once and kept on disk."""
        file = self.scratch / f"{clip.file.stem}-{speaker}-{view}.safetensors"
        if not file.exists():
            self.scratch.mkdir(parents=True, exist_ok=True)
            by_ear = speaker >= len(self.data.voices)
            mel = by_reference(self.networks, clip) if by_ear else reconstruct(self.networks, clip, speaker, view)
            with replacing(file) as partial:
                save_file({"mel": mel.half().cpu().contiguous()}, partial)
        return Clip(file, clip.frames, 0)

    def _like_a_learned_voice(self, rng: Generator, crop: Crop, mel: Tensor) -> Tensor:
        """`learn_voice` fits a speaker better than their code alone does, so this is nearer to the real mel."""
        predicted = crop._replace(clip=self._prediction(crop.clip, crop.speaker, 0)).load(["mel"])[0].to(mel)
        return predicted.lerp(mel.clamp_min(MEL_FLOOR), rng.uniform(0, _FITTED))

    def input_mel(self, rng: Generator, crop: Crop, mel: Tensor) -> Tensor:
        theirs = crop.speaker >= len(self.data.voices)
        if theirs and self.stage.predicted_background and rng.random() < self.stage.predicted_background:
            return self._like_a_learned_voice(rng, crop, mel)
        if theirs or rng.random() >= self.stage.predicted:
            return super().input_mel(rng, crop, mel)
        prediction = self._prediction(crop.clip, crop.speaker, int(rng.integers(min(crop.clip.views, 2))))
        return crop._replace(clip=prediction).load(["mel"])[0]

    def losses(self, batch: Batch, rng: Generator, step: int) -> dict[str, Tensor]:
        losses, made, real, mel, crops = self.attempt(batch, rng)
        # Discriminators reward any lifelike envelope. This holds the vocoder to the one that it was asked for.
        drift = made.mel - mel[:, _MARGIN : _MARGIN + made.mel.shape[1]].clamp_min(MEL_FLOOR)
        losses["envelope"] = self.stage.envelope_weight * _NEPERS * F.avg_pool1d(drift, 4, 2).abs().mean()

        turn = step % len(SIZES)
        verdicts = {
            "spectrum": [self.discriminators[turn](audio.logs[turn]) for audio in (made, real)],
            "mel": [self.discriminators[-1](audio.mel, self._voices(crops)) for audio in (made, real)],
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
