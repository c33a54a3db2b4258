"""The acoustic model and the reference encoder learn through the solve that makes a voice.

A batch has three references of each of a few speakers. Each reference is predicted twice, in the voices that are solved
on the other two, so the features learn what a reference can tell about unheard speech (Bertinetto et al., 2019).

The distance to the real mel alone is least for a timid voice, near the average speaker's. Less the distance between the
two predictions, it is an energy distance, which is least when voices vary as much as speech does.
"""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.audio.formants import postfilter
from voicegrad_hub.audio.mel import HOP, MEL_FLOOR, N_MELS, SAMPLE_RATE, band_edges, log_mel
from voicegrad_hub.networks.acoustic import RIDGE, Examples, outline, own_mel, speech_weight
from voicegrad_hub.networks.models import OurNetworks
from voicegrad_hub.networks.pitch import Pitch, harmonic_comb, to_scale
from voicegrad_hub.networks.voices import Voice
from voicegrad_hub.support.errors import VoiceGradError

from ..data import augment
from ..data.batches import Crop, TrainingData, stack
from ..data.cache import Clip
from ..stages import EncoderStage
from .base import Objective
from .corruption import moved_into, unsure
from .words import WordsLoss

_SPEEDS = 0.1  # how far a speaker's log speed may be from 0. At another speed, they are somebody else.
_REFERENCES = 3
_RIDGE = 2 * RIDGE  # these references are shorter than a real one
_UNTOLD = 0.05  # the share of the speakers who get the average speaker's code, 0, which guidance needs


def _slots(clips: list[Clip], frames: int) -> list[tuple[Clip, int, int]]:
    """Stretches that don't overlap, each with room for a crop unless its clip is shorter."""
    counts = [max(clip.frames // frames, 1) for clip in clips]
    return [
        (clip, clip.frames * i // count, clip.frames * (i + 1) // count)
        for clip, count in zip(clips, counts, strict=True)
        for i in range(count)
    ]


def mel_loss(error: Tensor, weight: Tensor | None = None) -> Tensor:
    """Most of a band's error is noise that nothing could foresee, and the envelope's is not, so that counts again."""
    weight = error.new_ones(()) if weight is None else weight
    return 3 * ((error.abs() * weight.clamp_min(0.3)).mean() + (F.avg_pool1d(error, 6, 2).abs() * weight).mean())


def dual_solve(features: Tensor, wanted: Tensor, weight: Tensor, ridge: float) -> Tensor:
    """Ridge regression as Φᵀ(ΦΦᵀ + λI)⁻¹Y, which is quicker while there are fewer frames than features."""
    with torch.autocast(features.device.type, enabled=False):
        features, wanted = features * weight.sqrt(), wanted * weight.sqrt()
        gram = features @ features.mT + ridge * torch.eye(features.shape[1], device=features.device)
        return features.mT @ torch.linalg.solve(gram, wanted)


class AcousticObjective(Objective[list[Tensor]]):
    stage: EncoderStage
    networks: OurNetworks

    def __init__(self, networks: OurNetworks, data: TrainingData, stage: EncoderStage, words: WordsLoss | None) -> None:
        super().__init__(networks, data, stage)
        self.words, self.span = words, int(stage.frames * np.exp(_SPEEDS)) + 3
        self.crops = _REFERENCES * stage.crops  # of one speaker
        self.slots = [_slots(clips, self.span) for clips in data.speakers]
        enough = [sum(clip.manner == "spoken" for clip, _, _ in slots) >= self.crops for slots in self.slots]
        if not any(enough):
            raise VoiceGradError(
                f"Stage {stage.name!r} needs a speaker with {self.crops} clips, or as many stretches of "
                f"{self.span * HOP / SAMPLE_RATE:.1f} s. Give more speech, or lower its crops or frames."
            )
        self.shares = np.array([len(slots) for slots in self.slots]) ** 0.75 * enough
        voices, background = np.split(self.shares, [len(data.voices)])
        voices *= (1 - stage.background + 1e-9) / max(voices.sum(), 1)
        background *= (stage.background + 1e-9) / max(background.sum(), 1)

    def parts(self) -> dict[str, nn.Module]:
        return {"acoustic": self.networks.acoustic, "reference": self.networks.reference}

    def _example(self, crop: Crop, speed: float, rng: Generator) -> list[Tensor]:
        wave, mel, *curves = crop.load(["wave", "mel", "f0", "voicing"])
        at = torch.arange(frames := self.stage.frames) * speed
        mel, content, f0, voicing = (
            x[at.long()].lerp(x[at.long() + 1], (at % 1).view(-1, *[1] * (x.ndim - 1)))
            for x in (mel, crop.content(rng, self.stage.revoiced), *curves)
        )
        wave = torch.from_numpy(augment.change_speed(wave.numpy().ravel(), speed))[: frames * HOP]
        emptied = torch.from_numpy(band_edges()[2:] > 0.46 * SAMPLE_RATE * speed)  # by slowing down
        mel = mel.where(emptied, log_mel(wave)[:frames]).clamp_min(MEL_FLOOR)
        return [content, mel, f0 * speed, voicing, wave, torch.tensor([crop.clip.manner == "spoken"]).float()]

    def draw(self, rng: Generator) -> list[Tensor]:
        rows, count = [], max(self.stage.batch // self.crops, 1)
        for speaker in rng.choice(len(self.shares), count, p=self.shares / self.shares.sum()):
            slots, speed = self.slots[speaker], float(np.exp(rng.uniform(-_SPEEDS, _SPEEDS)))
            for clip, first, last in (slots[i] for i in rng.choice(len(slots), self.crops, replace=False)):
                start = int(rng.integers(first, max(last - self.span, first) + 1))
                rows.append(self._example(Crop(clip, speaker, start, self.span), speed, rng))
        return stack(rows, self.device)

    def _by_speaker(self, x: Tensor) -> Tensor:
        """Each speaker's crops, end to end."""
        return x.unflatten(0, (-1, self.crops)).flatten(1, 2)

    def losses(self, batch: list[Tensor], rng: Generator, step: int) -> dict[str, Tensor]:
        content, heard, f0, voicing, wave, spoken = batch
        networks, acoustic, stage = self.networks, self.networks.acoustic, self.stage
        examples = Examples(content, networks.statistics.normalise(heard), Pitch(f0, voicing), speech_weight(heard))
        mel, weight = examples.mel, examples.weight
        code = networks.code(self._by_speaker(mel), Pitch(*map(self._by_speaker, examples.pitch)))
        code = code * (torch.rand_like(code[:, :1]) > _UNTOLD)
        code, inlets = code.repeat_interleave(self.crops, 0), acoustic.inlets(content)
        given = Pitch(outline(f0, spoken), unsure(voicing))
        hidden = acoustic.hidden(code, inlets, given)
        features, errors = acoustic.head.features(hidden), acoustic.errors(code, hidden, examples, given.f0)

        frames = features, errors, weight * spoken[..., None]
        seen, wanted, counted = (x.unflatten(0, (-1, stage.crops)).flatten(1, 2) for x in frames)
        solved = dual_solve(seen, wanted, counted, _RIDGE).unflatten(0, (-1, _REFERENCES))
        weights = [solved.roll(turn, 1).flatten(0, 1).repeat_interleave(stage.crops, 0) for turn in (1, 2)]
        outputs, comb = torch.stack([(features @ each).float() for each in weights]), harmonic_comb(f0)
        one, other = (acoustic.common(code, hidden, f0) + own_mel(outputs, comb)).unbind()
        apart = stage.repulsion * mel_loss(one - other, weight)
        losses = {
            "mel": (mel_loss(one - mel, weight) + mel_loss(other - mel, weight) - apart) / 2,
            "microprosody": ((outputs - errors)[..., N_MELS].abs() * (voicing > 0.5) * spoken).mean(),
        }

        voices = Voice(code, weights[0], torch.zeros_like(f0[:, :2]))
        if rows := rng.permutation(len(mel))[: round(stage.without_pitch * len(mel))].tolist():
            hidden, made, _ = acoustic(
                voices.rows(rows)._replace(weights=weights[0][rows].detach()), inlets[rows], None
            )
            melody = acoustic.melody(hidden)
            off = (to_scale(melody.f0) - to_scale(f0[rows])).abs() * spoken[rows] * (0.1 + voicing[rows])
            losses["without_pitch"] = stage.without_pitch * mel_loss(made - mel[rows], weight[rows])
            losses["melody"] = off.mean() + 0.07 * F.mse_loss(melody.voicing, voicing[rows])
        if self.words:  # each speaker's first crop is converted into the next one's voice
            rows = list(range(0, len(mel), self.crops))
            moved = moved_into(f0[rows], self._by_speaker(f0).median(1).values.roll(1))
            made = acoustic(voices.rows(rows[-1:] + rows[:-1]), inlets[rows], Pitch(moved, voicing[rows])).mel
            made = postfilter(networks.statistics.restore(made))
            losses["words"] = stage.words_weight * self.words(made, moved, wave[rows], weight[rows])
        return losses
