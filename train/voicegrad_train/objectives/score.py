"""Denoising score matching: the paper's objective, and the wider one that trains the shipped network."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.conversion.articulation import articulate
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, to_scale
from voicegrad_hub.networks.score import SIGMA_MAX, SIGMA_MIN, Context, Scaling, ScoreNetwork, pitch_input
from voicegrad_hub.sampling.schedules import Schedule

from ..corpus.batches import Crop, Pool, TrainingData, median_f0, speaker_weights, stack
from ..recipe import Stage
from .base import Objective
from .corruption import speaker_noise, unsure, wander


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
    """A batch has three sections: with content and pitch, with content alone, and with neither.

    The last rows may be distilled: they lead from anyone's recording to the network's own conversion of it.
    """

    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data, stage)
        assert isinstance(networks.score, ScoreNetwork)
        self.network = networks.score
        self.with_content = max(stage.batch - round(stage.batch * stage.without_content), 1)
        self.with_pitch = max(self.with_content - round(stage.batch * stage.without_pitch), 0)
        self.undistilled = stage.batch - round((stage.batch - self.with_content) * stage.distilled)
        # The paper's samplers serve the last two sections, and start from another speaker's mel.
        sections = (range(self.with_pitch, self.with_content), range(self.with_content, self.undistilled))
        self.disguised = [row for rows in sections for row in rows[: round(len(rows) * stage.speaker_noise)]]

    def parts(self) -> dict[str, nn.Module]:
        return {"score": self.network}

    def _weights(self, crops: list[Crop], step: int) -> Tensor:
        sessions = [crop.clip.session * (step >= self.stage.sessions_from) for crop in crops]
        return speaker_weights(self.network, [crop.speaker for crop in crops], sessions)

    def _content(self, rng: Generator, crop: Crop) -> Tensor:
        if crop.clip.revoiced and rng.random() < self.stage.revoiced:
            copy = crop.clip.revoiced[rng.integers(len(crop.clip.revoiced))]
            return crop._replace(clip=copy).load(["content0"])[0]
        return crop.load([f"content{rng.integers(crop.clip.views)}"])[0]

    def losses(self, rng: Generator, step: int) -> dict[str, Tensor]:
        stage, pitched, voiced, real = self.stage, self.with_pitch, self.with_content, self.undistilled
        crops = [self.data.draw(rng, stage.frames, stage.background * (row < pitched)) for row in range(stage.batch)]
        rows = [[*crop.load(["mel", "f0", "voicing"]), self._content(rng, crop)] for crop in crops]
        mel, f0, voicing, content = stack(rows, self.device)
        clean = self.networks.statistics.normalise(mel)

        # Now and then the voice is withheld, which teaches the average speaker that guidance moves away from.
        known = torch.tensor(rng.random((stage.batch, 1)) > 0.03, device=self.device)
        weights = self._weights(crops, step)
        styles = self.network.styles(weights * known)
        pitch = pitch_input(Pitch(f0[:voiced], unsure(voicing[:voiced])))
        pitch[pitched:] = 0
        kept = torch.rand_like(content[:voiced, :1]) > 0.1
        encoded, melody = self.network.encode(styles[:voiced], content[:voiced] * kept / 0.9, pitch)
        bare = self.network.without_content(styles[voiced:], stage.frames)
        context = Context(*(torch.cat(pair) for pair in zip(encoded, bare, strict=True)))
        losses = {"centre": 3 * F.l1_loss(context.centre, clean)}
        context = context._replace(centre=context.centre.detach())
        detail = clean[:voiced] - context.centre[:voiced]
        if stage.typical and pitched < real:
            some = slice(pitched, real)
            typical = self._typical(weights[some], content[some], Pitch(f0[some], voicing[some]))
            clean = torch.cat([clean[:pitched], torch.lerp(clean[some], typical, stage.typical), clean[real:]])
        if real < stage.batch:
            sources, converted = self._conversions(rng, crops[real:], weights[real:])
            variety = (1 - stage.typical) * self._borrowed(rng, detail, len(converted))
            clean = torch.cat([clean[:real], converted + variety])

        sigma = clean.new_tensor([self._sigma(rng, row) for row in range(stage.batch)])[:, None, None]
        signal = (1 + sigma**2).rsqrt()
        scaling = Scaling(signal, sigma * signal, context)
        epsilon = torch.randn_like(clean)
        if self.disguised:
            copy = self._in_other_voices(rng, step, crops, content, Pitch(f0, voicing), detail)
            at = self.disguised
            epsilon[at] = speaker_noise(clean[at], copy, sigma[at], epsilon[at])
        if real < stage.batch:
            epsilon[real:] = speaker_noise(clean[real:], sources, sigma[real:], epsilon[real:])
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
        if row in self.disguised or row >= self.undistilled:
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
        at = self.disguised
        others = [self.data.draw(rng, self.stage.frames, 0.3) for _ in at]
        for i, row in enumerate(at):  # one more try, as a few conversions into the same voice do no harm
            if others[i].speaker == crops[row].speaker:
                others[i] = self.data.draw(rng, self.stage.frames, 0.3)
        shift = median_f0(self.networks, others) / median_f0(self.networks, [crops[row] for row in at])
        f0 = pitch.f0[at] * shift[:, None] * wander(pitch.f0[at], 0.08).exp()
        typical = self._typical(self._weights(others, step), content[at], Pitch(f0, pitch.voicing[at]))
        return typical + self._borrowed(rng, detail, len(at))

    def _borrowed(self, rng: Generator, detail: Tensor, count: int) -> Tensor:
        return detail[rng.integers(max(self.with_pitch, 1), size=count)].flip(1)

    @torch.no_grad()
    def _conversions(self, rng: Generator, targets: list[Crop], weights: Tensor) -> tuple[Tensor, Tensor]:
        """Normalised mels of anyone's speech, and of that speech as the `fast` sampler gives it in these voices."""
        sources = [self.data.draw(rng, self.stage.frames, self.stage.background) for _ in targets]
        mel, f0, voicing, content = stack([s.load(["mel", "f0", "voicing", "content0"]) for s in sources], self.device)
        shift = median_f0(self.networks, targets) / median_f0(self.networks, sources)
        statistics = self.networks.statistics
        typical = statistics.restore(self._typical(weights, content, Pitch(f0 * shift[:, None], voicing)))
        return statistics.normalise(mel), statistics.normalise(torch.stack([articulate(each) for each in typical]))
