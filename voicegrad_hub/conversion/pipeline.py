"""Speech into one voice: waveform → (mel, content, pitch) → mel → vocoder → waveform."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..audio.formants import postfilter, shift_formants
from ..audio.mel import HOP, MEL_FLOOR, N_MELS, Samples
from ..audio.pieces import Piece, split, track
from ..networks.pitch import F0_MIN, Pitch
from ..networks.vocoder import running_phase
from ..networks.voices import Voice
from ..sampling.samplers import Score
from ..support.progress import Advance, scaled
from .analysis import Recording, source_mel
from .engine import Engine
from .melody import Melody, moved_melody, whispers
from .settings import Settings


class Speech(NamedTuple):
    wave: Samples  # at SAMPLE_RATE, as long and as loud as the source
    mels: list[Tensor]  # (frames, N_MELS): the source's, any steps, and what the vocoder was given


def _melody(settings: Settings, recording: Recording, voice: Voice) -> Melody | None:
    """The F0 to keep, or None where the network is to make one up."""
    if settings.intonation == "exact":
        return Melody(recording.pitch.f0, torch.zeros_like(recording.pitch.f0))
    if settings.intonation == "target":
        return None
    return moved_melody(recording, voice.pitch_range[0].cpu(), songs_by_octaves=settings.intonation is None)


def _guided(own: Score, average: Callable[[], Score], guidance: float) -> Score:
    """Guidance moves ε_θ for the target away from that for the average speaker."""
    if guidance == 1:
        return own
    other = average()
    return lambda x, level: torch.lerp(other(x, level), own(x, level), guidance)


def paper_score(engine: Engine, settings: Settings, voice: Voice, frames: int, content: Tensor | None) -> Score:
    """ε_θ as the paper's algorithms have it: they are given no pitch."""

    def towards(voice: Voice) -> Score:
        return engine.networks.score(settings.schedule, voice, frames, content, settings.arguments)

    return _guided(towards(voice), lambda: towards(voice.average()), settings.guidance)


def _fast(
    engine: Engine,
    settings: Settings,
    voice: Voice,
    recording: Recording,
    melody: Melody | None,
    piece: Piece,
    x: Tensor,
    generator: torch.Generator,
) -> tuple[Iterator[Tensor], Tensor]:
    """The normalised mel after each of the `fast` sampler's steps, and its F0. By default there is one step."""
    networks, device = engine.ours, engine.device
    inlets = networks.acoustic.inlets(engine.content(recording.levelled(piece))[None])
    voicing = recording.pitch.voicing[None, piece.seen].to(device)
    if melody:
        f0, speaking = (curve[None, piece.seen].to(device) for curve in melody)
    else:
        (f0, made_up), speaking = networks.acoustic.intonation(voice, inlets), torch.zeros_like(voicing)
        voicing = voicing if engine.shape.whispers and settings.intonation != "target" else made_up
    f0 = (f0 * 2 ** (settings.pitch_shift / 12)).clamp(F0_MIN, networks.tracker.highest)
    own = networks.acoustic(voice, inlets, Pitch(f0, voicing), speaking)
    assert own.pitch
    f0, anyone = own.pitch.f0[0].clamp(F0_MIN, networks.tracker.highest), voice.average()
    average = own if settings.guidance == 1 else networks.acoustic(anyone, inlets, own.pitch)
    if settings.from_pure_noise:
        mel = networks.typical(voice, own)
        return iter([mel if average is own else networks.typical(anyone, average).lerp(mel, settings.guidance)]), f0
    score = _guided(
        networks.score_around(settings.schedule, voice, own, len(f0)),
        lambda: networks.score_around(settings.schedule, anyone, average, len(f0)),
        settings.guidance,
    )
    return settings.sample(score, x, generator), f0


def convert_mel(
    engine: Engine,
    settings: Settings,
    recording: Recording | None,
    mel: Tensor,
    generator: torch.Generator,
    keep_every: int = 0,
    advance: Advance = lambda share: None,
) -> tuple[list[Tensor], Tensor | None]:
    """The mel after every `keep_every` updates, or only after the last; and its F0 if the sampler was given one.

    Content and pitch come from `recording`, which the variants without BNF don't need.
    """
    statistics, voice, frames = engine.networks.statistics, engine.voice(settings.shares), len(mel)
    keep_every = keep_every or settings.updates
    kept = [torch.zeros(frames, N_MELS) for _ in range(settings.updates // keep_every)]
    f0 = torch.zeros(frames) if settings.sampler == "fast" else None
    melody = _melody(settings, recording, voice) if recording and f0 is not None else None
    for piece in recording.pieces if recording else split(frames):
        x = statistics.normalise(mel[None, piece.seen].to(engine.device))
        if recording and f0 is not None:
            states, own_f0 = _fast(engine, settings, voice, recording, melody, piece, x, generator)
            piece.add(f0, own_f0)
        else:
            content = engine.content(recording.levelled(piece))[None] if recording and settings.bnf else None
            states = settings.sample(paper_score(engine, settings, voice, x.shape[1], content), x, generator)
        for update, state in enumerate(states, 1):
            if update % keep_every == 0:
                piece.add(kept[update // keep_every - 1], statistics.restore(state[0]))
            advance((piece.last - piece.first) / frames / settings.updates)
    if f0 is not None:
        kept[-1] = postfilter(kept[-1])
    if settings.formant_shift:
        f0, semitones = _pitch_of(engine, kept[-1]) if f0 is None else f0, torch.tensor(settings.formant_shift)
        for own in (slice(piece.first, piece.last) for piece in split(frames)):
            kept[-1][own] = shift_formants(kept[-1][own], f0[own], semitones)
    return kept, f0


def _pitch_of(engine: Engine, mel: Tensor) -> Tensor:
    return track(len(mel), lambda piece: list(engine.networks.tracker(mel[piece.seen].to(engine.device))))[0]


def vocode(
    engine: Engine,
    mel: Tensor,
    f0: Tensor | None,
    generator: torch.Generator,
    advance: Advance = lambda share: None,
    whispered: Tensor | None = None,
) -> Samples:
    """A log10 (frames, N_MELS) to frames * HOP samples. Without `f0`, the pitch is read from the mel.

    Frames where `whispered` is 1 are made of noise alone.
    """
    if f0 is None and engine.hifigan is None:
        f0 = _pitch_of(engine, mel)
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
            melody = f0[None, piece.seen].to(engine.device)
            breath = None if whispered is None else whispered[None, piece.seen]
            part = engine.networks.vocoder(bands, melody, generator, phase.to(engine.device), breath)
        piece.add(wave, part[0], HOP)
        advance((piece.last - piece.first) / len(mel))
    return wave.numpy()


def convert_speech(
    engine: Engine,
    settings: Settings,
    recording: Recording,
    generator: torch.Generator,
    keep_steps: bool,
    advance: Advance,
) -> Speech:
    before = source_mel(recording)
    sampling = (settings.updates + 3) / (settings.updates + 5)  # roughly its share of the time
    keep_every = settings.updates_per_level if keep_steps else 0
    mels, f0 = convert_mel(engine, settings, recording, before, generator, keep_every, scaled(advance, sampling))
    keeps_voicing = engine.shape.whispers and settings.sampler == "fast" and settings.intonation != "target"
    whispered = whispers(recording) if keeps_voicing else None
    wave = vocode(engine, mels[-1], f0, generator, scaled(advance, 1 - sampling), whispered)
    wave = wave[: len(recording.wave)]
    recording.dynamics.impose(wave)
    return Speech(wave, [before, *mels])
