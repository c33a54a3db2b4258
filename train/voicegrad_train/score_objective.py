"""Denoising score matching: the paper's objective, and the wider one that trains the shipped network."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks import Networks
from voicegrad_hub.pitch import Pitch, to_scale
from voicegrad_hub.schedules import Schedule
from voicegrad_hub.score import SIGMA_MAX, SIGMA_MIN, Context, Scaling, ScoreNetwork, pitch_input

from .data import Crop, Pool, TrainingData, speaker_weights, stack
from .objective import Objective
from .recipe import Stage


def paper_loss(
    predict: Callable[[Tensor, Tensor], Tensor], schedule: Schedule, clean: Tensor, levels: list[int], epsilon: Tensor
) -> Tensor:
    """L_DSM or L_DPM, by the schedule: the L1 distance from ε_θ(x_l, l, k) to ε, as a mean over the elements."""
    signal, noise = clean.new_tensor([(schedule.signal(i), schedule.noise(i)) for i in levels]).T[..., None, None]
    return F.l1_loss(predict(signal * clean + noise * epsilon, torch.tensor(levels, device=clean.device)), epsilon)


class PaperObjective(Objective):
    """Level, speaker and noise are drawn uniformly, and the BNF is the clip's own."""

    def __init__(self, networks: Networks, data: TrainingData, stage: Stage, schedule: Schedule, bnf: bool) -> None:
        super().__init__(networks, data, stage)
        self.schedule, self.bnf = schedule, bnf
        self.pools = [Pool([clips], speaker) for speaker, clips in enumerate(data.voices)]

    def parts(self) -> dict[str, nn.Module]:
        return {"score": self.networks.score}

    def losses(self, rng: Generator, step: int) -> dict[str, Tensor]:
        speakers = rng.integers(len(self.pools), size=self.stage.batch)
        crops = [self.pools[speaker].draw(rng, self.stage.frames) for speaker in speakers]
        mel, content = stack([crop.load(["mel", "content0"]) for crop in crops], self.device)
        weights = torch.eye(len(self.pools), device=self.device)[speakers]
        levels = rng.integers(1, self.schedule.levels + 1, len(crops)).tolist()
        clean = self.networks.statistics.normalise(mel)

        def predict(x: Tensor, level: Tensor) -> Tensor:
            return self.networks.score(x, level, weights, content if self.bnf else None)

        return {"denoising": paper_loss(predict, self.schedule, clean, levels, torch.randn_like(clean))}


class ScoreObjective(Objective):
    """A batch has three sections: with content and pitch, with content alone, and with neither."""

    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data, stage)
        assert isinstance(networks.score, ScoreNetwork)
        self.network = networks.score
        self.with_content = max(stage.batch - round(stage.batch * stage.without_content), 1)
        self.with_pitch = max(self.with_content - round(stage.batch * stage.without_pitch), 0)
        # The paper's samplers serve the last two sections, and start from another speaker's mel.
        sections = (range(self.with_pitch, self.with_content), range(self.with_content, stage.batch))
        self.disguised = [row for rows in sections for row in rows[: round(len(rows) * stage.speaker_noise)]]

    def parts(self) -> dict[str, nn.Module]:
        return {"score": self.network}

    def _weights(self, crops: list[Crop], step: int) -> Tensor:
        sessions = [crop.clip.session * (step >= self.stage.sessions_from) for crop in crops]
        return speaker_weights(self.network, [crop.speaker for crop in crops], sessions)

    def losses(self, rng: Generator, step: int) -> dict[str, Tensor]:
        stage, pitched, voiced = self.stage, self.with_pitch, self.with_content
        crops = [self.data.draw(rng, stage.frames, stage.background * (row < pitched)) for row in range(stage.batch)]
        rows = [crop.load(["mel", "f0", "voicing", f"content{rng.integers(crop.clip.views)}"]) for crop in crops]
        mel, f0, voicing, content = stack(rows, self.device)
        clean = self.networks.statistics.normalise(mel)

        # Now and then the voice is withheld, which teaches the average speaker that guidance moves away from.
        known = torch.tensor(rng.random((stage.batch, 1)) > 0.03, device=self.device)
        weights = self._weights(crops, step)
        styles = self.network.styles(weights * known)
        pitch = pitch_input(Pitch(f0[:voiced], _unsure(voicing[:voiced])))
        pitch[pitched:] = 0
        kept = torch.rand_like(content[:voiced, :1]) > 0.1
        encoded, melody = self.network.encode(styles[:voiced], content[:voiced] * kept / 0.9, pitch)
        bare = self.network.without_content(styles[voiced:], stage.frames)
        context = Context(*(torch.cat(pair) for pair in zip(encoded, bare, strict=True)))
        losses = {"centre": 3 * F.l1_loss(context.centre, clean)}
        context = context._replace(centre=context.centre.detach())
        detail = clean[:voiced] - context.centre[:voiced]
        if stage.typical and pitched < stage.batch:
            typical = self._typical(weights[pitched:], content[pitched:], Pitch(f0[pitched:], voicing[pitched:]))
            clean = torch.cat([clean[:pitched], torch.lerp(clean[pitched:], typical, stage.typical)])

        sigma = clean.new_tensor([self._sigma(rng, row) for row in range(stage.batch)])[:, None, None]
        signal = (1 + sigma**2).rsqrt()
        scaling = Scaling(signal, sigma * signal, context)
        epsilon = torch.randn_like(clean)
        if self.disguised:
            copy = self._in_other_voices(rng, step, crops, content, Pitch(f0, voicing), detail)
            at = self.disguised
            epsilon[at] = _speaker_noise(clean[at], copy, sigma[at], epsilon[at])
        velocity = self.network(scaling.offset(signal * clean + scaling.noise * epsilon), sigma, context)
        losses["denoising"] = F.l1_loss(velocity, scaling.velocity(clean, epsilon))

        if pitched < voiced:
            at_voice = voicing[pitched:voiced]
            error = (to_scale(melody.f0[pitched:]) - to_scale(f0[pitched:voiced])).abs()
            losses["melody"] = 3 * (error * (0.1 + at_voice)).mean() + 0.2 * F.mse_loss(
                melody.voicing[pitched:], at_voice
            )
        return losses

    def _sigma(self, rng: Generator, row: int) -> float:
        """Noise over signal, drawn where this row's sampler spends its effort."""
        if row in self.disguised:
            return math.exp(rng.uniform(math.log(0.2), math.log(1.4)))
        if row < self.with_pitch and rng.random() < 0.6:
            return 10 * SIGMA_MAX
        if rng.random() < 0.35:
            return math.exp(rng.uniform(math.log(SIGMA_MIN), math.log(SIGMA_MAX)))
        return math.exp(rng.normal(math.log(0.35), 0.9))

    @torch.no_grad()
    def _typical(self, weights: Tensor, content: Tensor, pitch: Pitch) -> Tensor:
        """The mel that the network expects from all that it can be told."""
        return self.network.encode(self.network.styles(weights), content, pitch_input(pitch))[0].centre

    @torch.no_grad()
    def _in_other_voices(
        self, rng: Generator, step: int, crops: list[Crop], content: Tensor, pitch: Pitch, detail: Tensor
    ) -> Tensor:
        """The disguised rows as the network itself would convert them, with another row's unpredictable detail."""
        at, voices = self.disguised, len(self.network.voices)
        others = [self.data.draw(rng, self.stage.frames, 0.3) for _ in at]
        for i, row in enumerate(at):  # one more try, as a few conversions into the same voice do no harm
            if others[i].speaker == crops[row].speaker:
                others[i] = self.data.draw(rng, self.stage.frames, 0.3)
        medians = self.networks.pitch_range[:, 0]
        theirs = [
            medians[o.speaker] if o.speaker < voices else o.load(["f0"])[0].median().to(self.device) for o in others
        ]
        shift = torch.stack(theirs) / medians[[crops[row].speaker for row in at]]
        f0 = pitch.f0[at] * shift[:, None] * _wander(pitch.f0[at], 0.08).exp()
        typical = self._typical(self._weights(others, step), content[at], Pitch(f0, pitch.voicing[at]))
        return typical + detail[rng.integers(max(self.with_pitch, 1), size=len(at))].flip(1)


def _wander(like: Tensor, size: float) -> Tensor:
    """A slow random curve, (batch, frames)."""
    knots = size * torch.randn(len(like), 1, like.shape[1] // 16 + 2, device=like.device)
    return F.interpolate(knots, like.shape[1], mode="linear", align_corners=True)[:, 0]


def _unsure(voicing: Tensor) -> Tensor:
    """Voicing as a tracker hears it in a room: smeared in time, and sometimes lost."""
    smeared = F.avg_pool1d(voicing[:, None], 7, 1, 3)[:, 0]
    doubt = torch.rand_like(voicing[:, :1])
    return (torch.lerp(voicing, smeared, doubt) + doubt * _wander(voicing, 0.25)).clamp(0, 1)


def _speaker_noise(clean: Tensor, copy: Tensor, sigma: Tensor, gaussian: Tensor) -> Tensor:
    """An ε that is partly the difference from another speaker's mel.

    The paper's algorithms start from the source's own mel, and trade that difference for Gaussian noise as they go.
    A network that has seen only Gaussian noise takes the difference for signal, and the source's voice leaks through.
    """
    angle = (torch.rand_like(sigma) * 1.2 - 0.2).clamp_min(0) * np.pi / 2
    unscaled = torch.lerp(
        torch.ones_like(sigma), (1 + sigma**2).sqrt(), torch.rand_like(sigma)
    )  # DPM starts at x, not √ᾱ x
    difference = (unscaled * copy - clean) / sigma.clamp_min(0.55)
    fresh = torch.where(torch.rand_like(sigma) < 0.4, 1, angle.sin())
    return angle.cos() * difference + fresh * gaussian
