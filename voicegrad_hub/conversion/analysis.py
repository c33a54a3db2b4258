"""What a recording holds: its speech, turns, pitch, level and mel.

Every level is judged beside the recording's own, so its gain changes nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..audio.mel import HOP, MEL_FLOOR, SAMPLE_RATE, Samples, log_mel, mel_from_magnitude, power, stft
from ..audio.pieces import Piece, split, track
from ..audio.speech_level import standardise
from ..networks.pitch import F0_MIN, LOW_BINS, Pitch, bridge, with_top_notes
from .curves import SECOND, runs, smooth, widen
from .engine import Engine
from .loudness import Dynamics, levelled, power_curve, silence
from .mains import without_buzz
from .people import LEAST_SECONDS, SURELY_APART, Diarization

_HIGHEST_SPOKEN = 400  # Hz; above this is song, a shriek or an animal
_EDGE = 4  # frames


class Cues(NamedTuple):
    """Each has one value a frame."""

    power: np.ndarray
    buzz: np.ndarray  # the power of the mains buzz that was taken out
    f0: np.ndarray
    voicing: np.ndarray
    prominence: np.ndarray
    steady_share: np.ndarray


def prominence(mel: Tensor) -> Tensor:
    """By how many dB each frame of a log10 (frames, 80) stands out from the steady noise, in its best octave or so."""
    bands = F.avg_pool2d((mel * np.log(10)).exp()[None], (5, 10), (1, 10), (2, 0), count_include_pad=False)[0].log10()
    bands = bands.maximum(bands.amax(-1, keepdim=True) - 3)  # further down, a clean tone's leakage flickers
    sounding = bands[mel.amax(-1) > mel.max() - 6.5]  # digital silence is no noise floor
    return 20 * (bands - sounding.kthvalue(len(sounding) // 8 + 1, dim=0).values).amax(-1)


def steady_share(magnitude: Tensor) -> Tensor:
    """How much of each frame's power is there all the time, bin by bin, as a drone's is and one note's is not."""
    low = magnitude[:, :LOW_BINS].square()
    floor = low[::4].kthvalue(len(low) // 96 + 1, dim=0).values
    return torch.minimum(low, floor).sum(-1) / low.sum(-1).clamp_min(1e-20)


def spoken(f0: np.ndarray, voiced: np.ndarray) -> np.ndarray:
    """The indices of the voiced frames that are not sung."""
    if not len(frames := np.flatnonzero(voiced)):
        return frames
    centre, reach = smooth(12 * np.log2(f0), 10), 9  # semitones, without vibrato
    held = widen((widen(centre, reach) + widen(-centre, reach) < 0.5) & ~widen(~voiced, reach), reach + 4)
    unbroken = widen(smooth(voiced, SECOND) > 0.98, SECOND)
    notes, everything = (smooth(np.pad(mask[frames], 1), 4 * SECOND)[1:-1] for mask in (held, voiced))
    sung = (notes > 0.3 * everything) | unbroken[frames]
    return frames[~sung & (f0[frames] < _HIGHEST_SPOKEN)]


def _inner(curve: np.ndarray) -> np.ndarray:
    """Without the click that reflection puts at each end of a steady tone."""
    return np.pad(curve[_EDGE:-_EDGE], _EDGE, "edge") if len(curve) > SECOND else curve


def find_speech(cues: Cues) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which frames are speech, which of those are voiced, and the tracker's voicing without that of any drone."""
    power, standing_out = cues.power, np.minimum(cues.prominence, _inner(cues.prominence))
    usual = power[power >= 0.1 * power.mean()].mean()
    # Buzz never cancels exactly, and what is left of it still has a pitch.
    residue = smooth(power, 3) < 0.03 * widen(cues.buzz, 8)
    sounding = (power > silence(power)) & ~residue
    pitched = (cues.voicing > 0.5) & sounding
    loud = smooth(power > 0.08 * usual, 3) > 0.5
    changing = (standing_out > 6) & (smooth((standing_out > 6) & sounding, SECOND // 2) > 0.35)
    # What doesn't change must hold a pitch to be a voice, since noise has one now and then.
    held = widen(smooth(pitched, SECOND // 5) > 0.85, SECOND // 4)
    # A tone that is always there is a drone if it is faint or somebody talks over it. Otherwise it is a note.
    steady = _inner(cues.steady_share)
    drone = (steady > 0.6) | ((smooth(steady, 6) > 0.2) & held & ~changing)
    if drone.any() and len(spoken(cues.f0, pitched & changing)) < SECOND // 2:
        drone &= power < 5e-4 * usual
    lively = (standing_out > 9) & sounding
    voiced = pitched & ~drone & (changing | held | (loud & widen(lively, SECOND // 2)))
    # A click or a knock stands out too, but briefly and without a pitch. A whisper lasts.
    speech = voiced | (lively & (widen(smooth(voiced, 3) > 0.6, SECOND // 2) | (smooth(lively, SECOND // 2) > 0.4)))
    return speech, voiced, np.where(residue | drone, np.float32(0), cues.voicing)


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
    slow = wave[: len(wave) // 64 * 64].reshape(-1, 64).mean(1, dtype=np.float64)  # rumble keeps 90% of its power in it
    if 64 * (slow @ slow) < 0.4 * np.square(wave, dtype=np.float64).sum():
        return wave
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
    (who,) = heard.people(heard.count(SURELY_APART)).who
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
