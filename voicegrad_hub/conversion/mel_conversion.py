"""Moving a mel to the target voice: a sampler, run on the score network piece by piece."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..audio.mel import N_MELS
from ..audio.pieces import split
from ..networks.acoustic import Prediction
from ..networks.bundle import Networks
from ..networks.kernel import outline
from ..networks.pitch import F0_MIN, Pitch, pitch_input
from ..networks.score import ScoreNetwork
from ..networks.speakers import Conditioning
from ..sampling.samplers import Score
from .analysis.melody import Melody, moved_melody
from .analysis.recording import Recording
from .engine import Engine
from .postfilter import postfilter
from .settings import Settings


def conditioning(engine: Engine, settings: Settings) -> Conditioning:
    """The voice to convert into. Its pitch range stays on the CPU."""
    blend, learned = torch.tensor([settings.blend]), None
    logs = blend[0] @ engine.networks.pitch_range.cpu().log()
    for voice, share in settings.learned.items():
        logs = logs + share * voice.pitch_range.log()
        learned = share * voice.row_for(engine.networks)[None].to(engine.device) + (0 if learned is None else learned)
    return engine.networks.score.condition(blend.to(engine.device), learned)._replace(pitch_range=logs.exp()[None])


def _melody(settings: Settings, recording: Recording, voice: Conditioning) -> Melody | None:
    """The F0 to keep, or None where the network is to make one up."""
    if settings.intonation == "exact":
        return Melody(recording.pitch.f0, torch.zeros_like(recording.pitch.f0))
    if settings.intonation == "target":
        return None
    return moved_melody(recording, voice.pitch_range[0], songs_by_octaves=settings.intonation is None)


def _pitch(
    engine: Engine, settings: Settings, voice: Conditioning, content: Tensor, f0: Tensor | None, voicing: Tensor
) -> Pitch:
    """What the `fast` sampler is told for one piece, from the F0 to keep, if any, and the source's voicing."""
    voicing = voicing[None].to(engine.device)
    if f0 is None:
        f0, made_up = engine.networks.acoustic.intonation(voice, content)
        if settings.intonation == "target" or not engine.shape.whispers:
            voicing = made_up
    f0 = f0.view(1, -1).to(engine.device) * 2 ** (settings.pitch_shift / 12)
    return Pitch(f0.clamp(F0_MIN, engine.networks.tracker.highest), voicing)


class _Refined(NamedTuple):
    """The `fast` sampler's work on one piece, in a voice."""

    given: Pitch  # to the acoustic model
    predicted: Prediction
    f0: Tensor  # (frames,), for the vocoder
    correction: Tensor  # (frames, N_MELS), to the log10 mel


def _refined(
    networks: Networks, settings: Settings, voice: Conditioning, content: Tensor, pitch: Pitch, speaking: Tensor | float
) -> _Refined:
    """The frames that are `speaking` take on the voice's microprosody. No pitch is guided."""
    if not networks.kernel or voice.kernel is None:
        predicted = networks.acoustic(voice, content, pitch_input(pitch))
        return _Refined(pitch, predicted, pitch.f0[0], torch.zeros_like(predicted.mel[0]))
    weights = networks.kernel.weights(voice.kernel[0])
    given = pitch._replace(f0=outline(pitch.f0[0], speaking * weights.own_detail)[None])
    predicted = networks.acoustic(voice, content, pitch_input(given))
    correction, detail = networks.kernel(predicted.hidden[0], weights)
    f0 = (given.f0[0] * (speaking * detail).exp()).clamp(F0_MIN, networks.tracker.highest)
    retuning = networks.acoustic.retuning(predicted.hidden[0], given.f0[0], f0) * networks.statistics.std
    return _Refined(given, predicted, f0, settings.guidance * correction + retuning)


def guided_score(
    engine: Engine,
    settings: Settings,
    voice: Conditioning,
    frames: int,
    content: Tensor | None,
    fast: _Refined | None = None,
) -> Score:
    """ε_θ for the target. Guidance moves it away from ε_θ for the average speaker."""
    networks = engine.networks

    def towards(voice: Conditioning, predicted: Prediction | None = None) -> Score:
        if networks.annealer and settings.for_the_annealer:
            return networks.annealer.score(settings.schedule, voice)
        if fast and isinstance(networks.score, ScoreNetwork):
            return networks.score.score(settings.schedule, voice, frames, content, fast.given, predicted)
        return networks.score.score(settings.schedule, voice, frames, content, None)

    own = towards(voice, fast.predicted if fast else None)
    if settings.guidance == 1:
        return own
    average = towards(networks.score.condition(0 * voice.blend)._replace(pitch_range=voice.pitch_range))
    return lambda x, level: torch.lerp(average(x, level), own(x, level), settings.guidance)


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
    correction = torch.zeros(frames if settings.sampler == "fast" else 0, N_MELS)
    voice = conditioning(engine, settings)
    melody = _melody(settings, recording, voice) if recording and f0 is not None else None
    for piece in recording.pieces if recording else split(frames):
        content = fast = None
        if recording and settings.bnf:
            content = engine.content(recording.levelled(piece))[None]
        if f0 is not None:
            assert recording and content is not None
            own = None if melody is None else melody.f0[piece.seen]
            pitch = _pitch(engine, settings, voice, content, own, recording.pitch.voicing[piece.seen])
            speaking = 0.0 if melody is None else melody.speaking[piece.seen].to(engine.device)
            fast = _refined(networks, settings, voice, content, pitch, speaking)
            piece.add(f0, fast.f0)
            piece.add(correction, fast.correction)
        x = networks.statistics.normalise(mel[None, piece.seen].to(engine.device))
        score = guided_score(engine, settings, voice, x.shape[1], content, fast)
        for update, state in enumerate(settings.sample(score, x, generator), 1):
            if update % keep_every == 0:
                piece.add(kept[update // keep_every - 1], networks.statistics.restore(state[0]))
            advance((piece.last - piece.first) / frames / settings.updates)
    if settings.sampler == "fast":
        kept[-1] = postfilter(kept[-1]).add_(correction)
    return kept, f0
