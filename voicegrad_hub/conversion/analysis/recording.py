"""What a recording holds: its speech, turns, pitch, level and mel."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...audio.mel import HOP, MEL_FLOOR, SAMPLE_RATE, Samples, log_mel, mel_from_magnitude, power, stft
from ...audio.pieces import Piece, split, track
from ...audio.speech_level import standardise
from ...networks.pitch import F0_MIN, Pitch, bridge, with_top_notes
from ..engine import Engine
from .curves import SECOND, runs, widen
from .loudness import Dynamics, levelled, power_curve
from .mains import without_buzz
from .people import LEAST_SECONDS, Diarization
from .speech import Cues, find_speech, prominence, spoken, steady_share

_OVERSHADOWED = 0.03  # of the loudest turn's power
_SHORTEST_TURN = 36  # frames of speech. Converted by itself, a shorter one has too little context for its words.


@dataclass
class Recording:
    """A source, analysed. Everything is on the CPU, with one value or row a frame."""

    wave: Samples  # without its mains buzz
    dynamics: Dynamics
    gain: np.ndarray
    pitch: Pitch

    @property
    def pieces(self) -> list[Piece]:
        """Each lies within one turn, so that what is averaged over a piece is one person's."""
        return split(len(self.gain), [turn.start for turn in self.dynamics.turns[1:]])

    def levelled(self, piece: Piece) -> Tensor:
        return levelled(self.wave, self.gain, piece)


def _without_rumble(wave: Samples) -> Samples:
    """Where most of the power lies under any voice, the tracker finds no pitch, and speech passes for a whisper."""
    size = 1 << len(wave).bit_length()
    spectrum, cut = np.fft.rfft(wave.astype(np.float64), size), F0_MIN * size // SAMPLE_RATE
    energy = np.square(np.abs(spectrum))
    if not 0.5 * energy.sum() < energy[: int(cut)].sum() < 0.995 * energy.sum():
        return wave
    spectrum[: int(cut)] = 0
    return np.fft.irfft(spectrum, size)[: len(wave)].astype(np.float32)


def _listen(engine: Engine, wave: Samples, buzz: np.ndarray) -> Cues:
    def read(piece: Piece) -> list[Tensor]:
        magnitude = power(stft(torch.from_numpy(standardise(_without_rumble(piece.samples(wave)))))).sqrt()
        mel = mel_from_magnitude(magnitude)
        pitch = engine.networks.tracker(mel.to(engine.device), magnitude.to(engine.device))
        pitch = with_top_notes(Pitch(*(curve.cpu() for curve in pitch)), magnitude, engine.networks.tracker.highest)
        return [*pitch, prominence(mel), steady_share(magnitude)]

    return Cues(power_curve(wave), buzz, *(curve.numpy() for curve in track(len(buzz), read)))


def _turns(engine: Engine, wave: Samples, cues: Cues, speech: np.ndarray, voiced: np.ndarray) -> list[slice]:
    """Each person's turns, which together are all the frames. Singing is no evidence: a song must keep its key."""
    talking = speech & widen(np.isin(np.arange(len(speech)), spoken(cues.f0, voiced)), SECOND // 4)
    if not engine.networks.diarizer or talking.sum() < 2 * LEAST_SECONDS * SECOND:
        return [slice(0, len(speech))]
    heard = Diarization(engine, [(wave, talking, cues.power)])
    (who,) = heard.people(heard.count()).who
    long = [run.start for run in runs(who) if talking[run].sum() >= _SHORTEST_TURN] or [0]
    return runs(who[long][(np.searchsorted(long, np.arange(len(who)), "right") - 1).clip(0)])


def analyse(engine: Engine, wave: Samples, one_person: bool = False) -> Recording:
    wave, buzz = without_buzz(wave)
    cues = _listen(engine, wave, buzz)
    speech, voiced, voicing = find_speech(cues)
    f0 = cues.f0
    turns = [slice(0, len(f0))] if one_person else _turns(engine, wave, cues, speech, voiced)
    levels = [cues.power[turn].mean() for turn in turns]
    for turn, level in zip(turns, levels, strict=True):
        if level < _OVERSHADOWED * max(levels):  # the tracker heard it at a level that someone louder had set
            own = _listen(engine, wave[turn.start * HOP : turn.stop * HOP - 1], buzz[turn])
            (speech[turn], voiced[turn], voicing[turn]), f0[turn] = find_speech(own), own.f0
    dynamics = Dynamics(cues.power, speech, voiced, turns)
    joined = torch.cat([bridge(torch.from_numpy(f0[turn]), torch.from_numpy(voiced[turn])) for turn in turns])
    return Recording(wave, dynamics, dynamics.levelling(), Pitch(joined, torch.from_numpy(voicing)))


def source_mel(recording: Recording) -> Tensor:
    return track(len(recording.gain), lambda piece: [log_mel(recording.levelled(piece)).clamp_min(MEL_FLOOR)])[0]
