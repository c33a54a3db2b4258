"""A conversion from end to end: waveform → (mel, content, pitch) → sampler → mel → vocoder → waveform."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .articulation import articulate
from .dynamics import Dynamics, apply_gain, prominence
from .engine import Engine
from .level import standardise
from .mel import HOP, MEL_FLOOR, N_MELS, SAMPLE_RATE, Samples, log_mel, mel_from_magnitude, power, stft
from .pieces import Piece, split
from .pitch import F0_MAX, F0_MIN, Pitch, bridge
from .result import Conversion
from .samplers import Score
from .score import ScoreNetwork
from .settings import Settings
from .vocoder import running_phase

_WHISPERED = 0.15  # speech with a smaller share of voiced frames has no melody to keep


@dataclass
class Recording:
    """A source, analysed. Everything is on the CPU, with one value or row a frame."""

    wave: Samples
    dynamics: Dynamics
    gain: np.ndarray
    pitch: Pitch

    def levelled(self, piece: Piece) -> Tensor:
        wave = _excerpt(self.wave, piece).copy()
        apply_gain(wave, self.gain[piece.seen])
        return torch.from_numpy(wave)


def _excerpt(wave: Samples, piece: Piece) -> Samples:
    """The samples whose mel has exactly this piece's frames."""
    return wave[piece.start * HOP : piece.stop * HOP - 1]


def _track(frames: int, read: Callable[[Piece], list[Tensor]]) -> list[Tensor]:
    """Join curves that are computed piece by piece."""
    parts = [
        [curve[piece.first - piece.start : piece.last - piece.start].cpu() for curve in read(piece)]
        for piece in split(frames)
    ]
    return [torch.cat(curves) for curves in zip(*parts, strict=True)]


def analyse(engine: Engine, wave: Samples) -> Recording:
    def read(piece: Piece) -> list[Tensor]:
        magnitude = power(stft(torch.from_numpy(standardise(_excerpt(wave, piece))))).sqrt()
        mel = mel_from_magnitude(magnitude)
        return [*engine.networks.tracker(mel.to(engine.device), magnitude.to(engine.device)), prominence(mel)]

    f0, voicing, standing_out = _track(len(wave) // HOP + 1, read)
    dynamics = Dynamics(wave, standing_out.numpy(), voicing.numpy())
    pitch = Pitch(bridge(f0, torch.from_numpy(dynamics.voiced)), voicing)
    return Recording(wave, dynamics, dynamics.levelling(), pitch)


def _moved_melody(engine: Engine, recording: Recording, settings: Settings) -> Tensor | None:
    """The source's F0 around the target's median, or None where the target's own intonation is wanted."""
    dynamics = recording.dynamics
    if settings.intonation != "source" or dynamics.voiced.sum() <= _WHISPERED * dynamics.speech.sum():
        return None
    median, spread = (torch.tensor(settings.blend) @ engine.networks.pitch_range.cpu().log()).exp()
    log_f0 = recording.pitch.f0.log()
    low, middle, high = np.quantile(log_f0.numpy()[dynamics.voiced], [0.25, 0.5, 0.75]).tolist()
    # A melody much wider than the target's own would take the voice where it was never heard.
    narrowing = min(max(1.349 * float(spread) / max(high - low, 1e-3), 0.6), 1)
    return median * ((log_f0 - middle) * narrowing).exp()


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
    melody = _moved_melody(engine, recording, settings) if recording else None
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


def vocode(
    engine: Engine,
    mel: Tensor,
    f0: Tensor | None,
    generator: torch.Generator,
    advance: Callable[[float], None] = lambda share: None,
) -> Samples:
    """A log10 (frames, N_MELS) to frames * HOP samples. Without `f0`, the pitch is read from the mel."""
    if f0 is None and engine.hifigan is None:
        f0, _ = _track(len(mel), lambda piece: list(engine.networks.tracker(mel[piece.seen].to(engine.device))))
    wave, pieces, turn = torch.zeros(len(mel) * HOP), split(len(mel)), 0.0
    for piece, following in zip(pieces, [*pieces[1:], None], strict=True):
        bands = mel[None, piece.seen].to(engine.device)
        if engine.hifigan is not None:
            part = engine.hifigan(bands.clamp_min(MEL_FLOOR))
        else:
            assert f0 is not None
            phase = running_phase(f0[None, piece.seen]) + turn
            if following:  # its pulses must fall on this piece's
                turn = float(phase[0, (following.start - piece.start) * HOP - 1]) % 1
            part = engine.networks.vocoder(
                bands, f0[None, piece.seen].to(engine.device), generator, phase.to(engine.device)
            )
        piece.add(wave, part[0], HOP)
        advance((piece.last - piece.first) / len(mel))
    return wave.numpy()


def source_mel(recording: Recording) -> Tensor:
    return _track(len(recording.gain), lambda piece: [log_mel(recording.levelled(piece)).clamp_min(MEL_FLOOR)])[0]


def convert(
    engine: Engine, settings: Settings, wave: Samples, keep_steps: bool, advance: Callable[[float], None]
) -> Conversion:
    """`advance` is told each share of the work as it is done."""
    recording, generator = analyse(engine, wave), settings.generator()
    before = source_mel(recording)
    sampling = (settings.updates + 3) / (settings.updates + 5)  # roughly its share of the time
    keep_every = settings.updates_per_level if keep_steps else 0
    mels, f0 = convert_mel(
        engine, settings, recording, before, generator, keep_every, lambda share: advance(share * sampling)
    )
    audio = vocode(engine, mels[-1], f0, generator, lambda share: advance(share * (1 - sampling)))[: len(wave)]
    recording.dynamics.impose(audio)
    steps = tuple(mel.T.numpy() for mel in (before, *mels)) if keep_steps else ()
    return Conversion(audio, SAMPLE_RATE, mels[-1].T.numpy(), before.T.numpy(), steps)
