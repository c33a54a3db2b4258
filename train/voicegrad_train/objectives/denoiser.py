"""Denoising score matching for the shipped network, which is wider than the paper's objective."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from voicegrad_hub.conversion.postfilter import postfilter
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.denoiser import SIGMA_MAX, SIGMA_MIN, Context, Scaling
from voicegrad_hub.networks.pitch import Pitch, pitch_input
from voicegrad_hub.networks.speakers import Conditioning

from ..corpus.batches import TrainingData
from ..stages import ScoreStage
from .acoustic import EncoderLosses
from .corruption import speaker_noise, wander
from .examples import Examples, Speakers


class ScoreBatch(NamedTuple):
    examples: Examples
    disguises: Speakers | None  # another speaker for each disguised row
    sources: Examples | None  # anyone's speech for each distilled row


class ScoreObjective(EncoderLosses[ScoreBatch]):
    """A batch has three sections: with content and pitch, with content alone, and with neither.

    The last rows may be distilled: they lead from anyone's recording to the network's own conversion of it.
    """

    stage: ScoreStage

    def __init__(self, networks: Networks, data: TrainingData, stage: ScoreStage) -> None:
        super().__init__(networks, data, stage, stage.without_content)
        self.denoiser = networks.denoiser
        self.undistilled = stage.batch - round((stage.batch - self.with_content) * stage.distilled)
        # The paper's samplers serve the last two sections, and start from another speaker's mel.
        sections = (range(self.with_pitch, self.with_content), range(self.with_content, self.undistilled))
        self.disguised = [row for rows in sections for row in rows[: round(len(rows) * stage.speaker_noise)]]

    def draw(self, rng: Generator) -> ScoreBatch:
        stage, examples = self.stage, self.examples(rng)
        others = []
        for row in self.disguised:  # two tries, as a few conversions into the same voice do no harm
            first, second = (self.data.draw(rng, stage.frames, 0.3) for _ in range(2))
            others.append(second if first.speaker == examples.speakers.crops[row].speaker else first)
        sources = [self.data.draw(rng, stage.frames, stage.background) for _ in range(self.undistilled, stage.batch)]
        return ScoreBatch(
            examples,
            Speakers.of(others, self.networks, self.data, rng) if others else None,
            Examples.of(sources, self.networks, self.data, rng, None) if sources else None,
        )

    def losses(self, batch: ScoreBatch, rng: Generator, step: int) -> dict[str, Tensor]:
        stage, pitched, voiced, real = self.stage, self.with_pitch, self.with_content, self.undistilled
        examples, sessions = batch.examples, step >= self.stage.sessions_from
        voice, content, pitch = self.inputs(examples, rng, step)
        predicted = self.acoustic(voice.rows(slice(voiced)), content, pitch)
        encoded = self.denoiser.with_content(predicted, pitch)
        bare = self.denoiser.without_content(voice.rows(slice(voiced, None)), stage.frames)
        context = Context(*(torch.cat(pair) for pair in zip(encoded, bare, strict=True)))
        losses = self.encoder_losses(examples, context.centre, predicted.pitch)

        context = context._replace(centre=context.centre.detach())
        clean = self.networks.statistics.normalise(examples.mel)
        detail = clean[:voiced] - context.centre[:voiced]
        with torch.no_grad():
            own = examples.speakers.voice(self.networks, sessions)
            if stage.typical and pitched < real:
                some = slice(pitched, real)
                clean[some] = clean[some].lerp(self._typical(own.rows(some), examples, some), stage.typical)
            if batch.sources:
                variety = (1 - stage.typical) * self._borrowed(rng, detail, stage.batch - real)
                clean[real:] = (
                    self._converted(batch.sources, own.rows(slice(real, None)), examples.speakers.median_f0[real:])
                    + variety
                )

            sigmas = [self._sigma(rng, row) for row in range(stage.batch)]
            sigma, epsilon = clean.new_tensor(sigmas)[:, None, None], torch.randn_like(clean)
            if batch.disguises:
                at, theirs = self.disguised, batch.disguises
                shift = (theirs.median_f0 / examples.speakers.median_f0[at])[:, None] * wander(
                    examples.f0[at], 0.08
                ).exp()
                copy = self._typical(theirs.voice(self.networks, sessions), examples, at, shift)
                copy = copy + self._borrowed(rng, detail, len(at))
                epsilon[at] = speaker_noise(clean[at], copy, sigma[at], epsilon[at])
            if batch.sources:
                sources = self.networks.statistics.normalise(batch.sources.mel)
                epsilon[real:] = speaker_noise(clean[real:], sources, sigma[real:], epsilon[real:])

        at = [row for row, size in enumerate(sigmas) if size < SIGMA_MAX or not self.denoiser.fades] or [0]
        clean, sigma, epsilon, context = clean[at], sigma[at], epsilon[at], Context(*(part[at] for part in context))
        signal = (1 + sigma**2).rsqrt()
        scaling = Scaling(signal, sigma * signal, context)
        velocity = self.denoiser(
            scaling.offset(signal * clean + scaling.noise * epsilon), sigma, context, voice.rows(at)
        )
        losses["denoising"] = F.l1_loss(velocity, scaling.velocity(clean, epsilon)) * len(at) / stage.batch
        return losses

    def _sigma(self, rng: Generator, row: int) -> float:
        """Noise over signal, drawn where this row's sampler spends its effort."""
        if row in self.disguised or row >= self.undistilled:
            return math.exp(rng.uniform(math.log(0.2), math.log(1.4)))
        if row < self.with_pitch and rng.random() < (0.9 if self.denoiser.fades else 0.6):
            return 10 * SIGMA_MAX
        if rng.random() < 0.35:
            return math.exp(rng.uniform(math.log(SIGMA_MIN), math.log(SIGMA_MAX)))
        return math.exp(rng.normal(math.log(0.35), 0.9))

    def _typical(
        self, voice: Conditioning, examples: Examples, rows: slice | list[int], shift: Tensor | int = 1
    ) -> Tensor:
        """The mel that the network expects from all that it can be told, with the pitch times `shift`."""
        pitch = pitch_input(Pitch(examples.f0[rows] * shift, examples.voicing[rows]))
        return self.acoustic(voice, examples.content[rows], pitch).mel

    def _borrowed(self, rng: Generator, detail: Tensor, count: int) -> Tensor:
        """Other rows' unpredictable detail."""
        return detail[rng.integers(max(self.with_pitch, 1), size=count)].flip(1)

    def _converted(self, sources: Examples, voice: Conditioning, median_f0: Tensor) -> Tensor:
        """The normalised mels that the `fast` sampler gives for these sources in these voices."""
        statistics, shift = self.networks.statistics, (median_f0 / sources.speakers.median_f0)[:, None]
        typical = statistics.restore(self._typical(voice, sources, slice(None), shift))
        return statistics.normalise(torch.stack([postfilter(each) for each in typical]))
