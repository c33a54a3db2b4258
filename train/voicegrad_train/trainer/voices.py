"""The speakers' voices, by the solve that `learn_voice` uses, and the prior over them."""

import random
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from voicegrad_hub.audio.mel import HOP, MEL_FLOOR, SAMPLE_RATE
from voicegrad_hub.audio.pieces import split
from voicegrad_hub.conversion.engine import Engine
from voicegrad_hub.conversion.reference import Passage
from voicegrad_hub.conversion.voices import learn
from voicegrad_hub.networks.acoustic import Examples, speech_weight
from voicegrad_hub.networks.cpu import accelerate
from voicegrad_hub.networks.models import OurNetworks
from voicegrad_hub.networks.pitch import Pitch, usual_range
from voicegrad_hub.networks.voices import Voice, joined

from ..data.batches import Crop, TrainingData, spoken, stack
from ..data.cache import Clip

OFFERED_SECONDS, BACKGROUND_SECONDS = 600, 20  # of speech that a voice is solved on, at most
SPEAKERS_PER_AXIS = 8  # with so few axes, the prior cannot give back any one speaker
_BACKGROUND_WEIGHT = 3  # of their average in the prior's mean, in offered voices, so that the mean is nobody's
_SPREAD = 0.85  # of the speakers' own; the farthest draws are the roughest
_ROOM_SECONDS = 6
_PROBES, _PROBE_FRAMES = 4, 96  # crops on which voices are compared


def _crops(clips: list[Clip], seconds: float) -> list[Crop]:
    """Pieces of speech from all over them, since a speaker's pitch and sound drift from one day to the next."""
    pieces = [
        Crop(clip, 0, each.first, each.last - each.first)
        for clip in spoken(clips) or clips
        for each in split(clip.frames)
    ]
    random.Random(0).shuffle(pieces)
    starts = accumulate((crop.frames * HOP / SAMPLE_RATE for crop in pieces), initial=0.0)
    return [crop for crop, start in zip(pieces, starts, strict=False) if start < seconds]


def _joined(crops: list[Crop], names: list[str]) -> list[Tensor]:
    return [torch.cat(column) for column in zip(*(crop.load(names) for crop in crops), strict=True)]


def learned(engine: Engine, clips: list[Clip], own: list[int]) -> Voice:
    """As `learn_voice` would have it. `own` are the engine's voices that are this speaker."""
    mel, f0, voicing, wave = _joined(_crops(clips, OFFERED_SECONDS), ["mel", "f0", "voicing", "wave"])
    with engine.running():
        passage = Passage(
            mel.clamp_min(MEL_FLOOR), Pitch(f0, voicing), voicing > 0.5, wave, len(mel) * HOP / SAMPLE_RATE, 0.0
        )
        return learn(engine, passage, without=own)


def _solved(networks: OurNetworks, clips: list[Clip], seconds: float) -> Voice:
    crops, device, rng = _crops(clips, seconds), networks.device, np.random.default_rng(0)
    mel, f0, voicing = (part[None] for part in _joined(crops, ["mel", "f0", "voicing"]))
    pitch_range = usual_range(f0[voicing >= voicing.max().clamp_max(0.5)])[None]
    code = networks.code(networks.statistics.normalise(mel.to(device)), Pitch(f0.to(device), voicing.to(device)))
    frames = []
    for crop in crops:
        content, mel, *pitch = stack([[crop.content(rng), *crop.load(["mel", "f0", "voicing"])]], device)
        examples = Examples(content, networks.statistics.normalise(mel), Pitch(*pitch), speech_weight(mel))
        frames.append(networks.acoustic.frames(code, examples))
    return Voice(*networks.acoustic.fitted(code, frames), pitch_range).rounded()


@torch.no_grad()
def solved(networks: OurNetworks, speakers: list[list[Clip]], seconds: float) -> list[Voice]:
    """From the cached copies that the acoustic model learns from."""
    networks = accelerate(networks, "auto")
    return [_solved(networks, clips, seconds) for clips in speakers]


def as_table(voices: list[Voice]) -> dict[str, Tensor]:
    return {f"voices.{name}": tensor for name, tensor in joined(voices)._asdict().items()}


def _cleanest(networks: OurNetworks, speakers: list[list[Clip]], count: int) -> list[list[Clip]]:
    """Those whose mels the enhancer changes least, since a voice takes on its recordings' room. Without one, all."""
    if not (enhancer := networks.enhancer):
        return speakers

    def room(clips: list[Clip]) -> float:
        mel = _joined(_crops(clips, _ROOM_SECONDS), ["mel"])[0].clamp_min(MEL_FLOOR)[None].to(networks.device)
        return float((enhancer(mel) - mel).abs().mean())

    return sorted(speakers, key=room)[:count]


@torch.no_grad()
def fit_prior(networks: OurNetworks, data: TrainingData, rank: int) -> dict[str, Tensor]:
    """Principal components of the background speakers' voices, by how they say the same few crops.

    Each one's mean spectrum is left out of that, since it is mostly a microphone's. Their average voice keeps their
    rooms and noise, so the mean is mostly that of the offered voices, which are clean.
    """
    quick, rng = accelerate(networks, "auto"), np.random.default_rng(0)
    voices = solved(networks, _cleanest(quick, data.background, rank * SPEAKERS_PER_AXIS), BACKGROUND_SECONDS)
    crops = [data.voice_pool.draw(rng, _PROBE_FRAMES) for _ in range(_PROBES)]
    content, mel, *pitch = stack([crop.load(["content0", "mel", "f0", "voicing"]) for crop in crops], networks.device)
    acoustic, weight, effects = quick.acoustic, speech_weight(mel), []
    inlets = acoustic.inlets(content)
    for voice in voices:
        said = acoustic(voice.rows([0] * _PROBES).to(networks.device), inlets, Pitch(*pitch)).mel
        effects.append(((said - (said * weight).sum((0, 1)) / weight.sum()) * weight).flatten().cpu())
    apart, flat = torch.stack(effects), joined(voices).flat()
    scores = torch.linalg.eigh((apart := apart - apart.mean(0)) @ apart.T).eigenvectors[:, -rank:]
    offered = networks.voices.all.flat().detach().cpu()
    mean = (offered.sum(0) + _BACKGROUND_WEIGHT * flat.mean(0)) / (len(offered) + _BACKGROUND_WEIGHT)
    return {"prior.mean": mean, "prior.axes": _SPREAD * scores.T @ (flat - flat.mean(0)) / len(flat) ** 0.5}
