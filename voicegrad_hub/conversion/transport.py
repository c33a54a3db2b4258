"""Moving a mel to the target voice: a sampler, run on the score network piece by piece."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..audio.mel import N_MELS
from ..audio.pieces import split
from ..networks.pitch import F0_MAX, F0_MIN, Pitch
from ..networks.score import ScoreNetwork
from ..sampling.samplers import Score
from .analysis import Recording
from .articulation import articulate
from .engine import Engine
from .melody import moved_melody
from .settings import Settings


def _score(engine: Engine, settings: Settings, frames: int, content: Tensor | None, pitch: Pitch | None) -> Score:
    """ε_θ for the target. Guidance moves it away from ε_θ for the average speaker."""
    weights = torch.tensor([settings.blend], device=engine.device)
    target = engine.networks.score.score(settings.schedule, weights, frames, content, pitch)
    if settings.guidance == 1:
        return target
    average = engine.networks.score.score(settings.schedule, 0 * weights, frames, content, pitch)
    return lambda x, level: torch.lerp(average(x, level), target(x, level), settings.guidance)


def convert_mel(
    engine: Engine,
    settings: Settings,
    recording: Recording | None,
    mel: Tensor,
    generator: torch.Generator,
    keep_every: int = 0,
    advance: Callable[[float], None] = lambda share: None,
) -> tuple[list[Tensor], Tensor | None]:
    """The mel after every `keep_every` updates, or only after the last; and its F0 if the sampler was given one.

    Content and pitch come from `recording`, which the variants without BNF don't need.
    """
    networks, frames = engine.networks, len(mel)
    keep_every = keep_every or settings.updates
    kept = [torch.zeros(frames, N_MELS) for _ in range(settings.updates // keep_every)]
    f0 = torch.zeros(frames) if settings.sampler == "fast" else None
    pitch_range = (torch.tensor(settings.blend) @ networks.pitch_range.cpu().log()).exp()
    melody = moved_melody(recording, pitch_range) if recording and settings.intonation == "source" else None
    for piece in split(frames):
        content = pitch = None
        if recording and settings.bnf:
            content = engine.content(recording.levelled(piece))[None]
        if f0 is not None:
            assert recording and content is not None and isinstance(networks.score, ScoreNetwork)
            if melody is None:
                pitch = networks.score.intonation(torch.tensor([settings.blend], device=engine.device), content)
            else:
                pitch = Pitch(
                    *(curve[None, piece.seen].to(engine.device) for curve in (melody, recording.pitch.voicing))
                )
            pitch = pitch._replace(f0=(pitch.f0 * 2 ** (settings.pitch_shift / 12)).clamp(F0_MIN, F0_MAX))
            piece.add(f0, pitch.f0[0])
        x = networks.statistics.normalise(mel[None, piece.seen].to(engine.device))
        score = _score(engine, settings, x.shape[1], content, pitch)
        for update, moved in enumerate(settings.sample(score, x, generator), 1):
            if update % keep_every == 0:
                piece.add(kept[update // keep_every - 1], networks.statistics.restore(moved[0]))
            advance((piece.last - piece.first) / frames / settings.updates)
    if settings.sampler == "fast":
        kept[-1] = articulate(kept[-1])
    return kept, f0
