"""The speech in a reference, from which a voice is learned: found, checked and cleaned."""

import numbers
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from ..audio.mel import HOP, N_FFT, SAMPLE_RATE, Samples, band_edges, power, stft
from ..audio.pieces import split
from ..audio.reading import read_timed
from ..audio.sources import Source
from ..hub.voices import holds_a_voice, read_voice
from ..networks.pitch import Pitch
from ..networks.voices import Voice
from ..support.errors import AudioError, VoiceGradWarning
from .analysis import Recording, analyse, source_mel
from .curves import runs, widen
from .engine import Engine
from .people import SURELY_APART, Diarization, times
from .scope import Between, check_within, spans_of
from .separation import separate

NARROW = 5800  # Hz; speech that ends lower has lost its *s*, and much of what tells voices apart
CLIPPED = 0.012  # of the samples
_BAND = 16  # bins, or 250 Hz
_FAINTEST, _MOVING = 72, 9  # dB: how far under the strongest band one may be, and how much it must vary, to hold speech
_CLIFF, _EDGES = 36, range(12, 21)  # dB that a telephone's filter loses in 500 Hz; and the bands where it may have


def bandwidth(wave: Samples) -> float:
    """The highest frequency, in Hz, at which levelled speech still moves.

    A steady hiss above it does not count, nor does a codec's noise beyond a filter's edge, which moves with the speech.
    """
    bands = power(stft(torch.from_numpy(wave)))[:, :-1].unflatten(-1, (-1, _BAND)).mean(-1).numpy()
    low, high = 10 * np.log10(np.quantile(bands, (0.2, 0.98), axis=0) + 1e-20)
    speaking = np.flatnonzero((high > high.max() - _FAINTEST) & (high - low > _MOVING))
    cliffs = [edge for edge in _EDGES if high[edge - 6 : edge - 2].max() - high[edge:].max() > _CLIFF]
    return float(min([speaking.max(initial=0) + 1, *cliffs])) * _BAND * SAMPLE_RATE / N_FFT


def clipped_share(wave: Samples, speech: np.ndarray) -> float:
    """How many more of the speech's samples lie near its ceiling or its floor than would by nature.

    That also finds clipping that has since been turned down, resampled or compressed.
    """
    samples = wave[np.repeat(speech, HOP)[: len(wave)]]
    if len(samples) < SAMPLE_RATE // 2:
        return 0.0
    share = 0.0
    for side in (samples, -samples):
        top = np.quantile(side, 0.999)
        near, below = (np.mean((side > low * top) & (side <= (low + 0.2) * top)) for low in (0.82, 0.62))
        share += max(float(near - below), 0)
    return share


_VOICES = 3  # that are blended, so that the speaker takes on no one's sound
_INTACT = 0.87  # of the bandwidth: a filter rolls off before it ends
_MATCHED, _FADE = 1000, 300  # Hz: below the seam, where the levels are made equal; and above it


def _nearest_voices(engine: Engine, median: Tensor) -> Voice:
    distance = (engine.networks.voices.pitch_range[:, 0].cpu() / median).log().abs()
    nearest = engine.trained_voices(by=distance)[:_VOICES]
    return engine.voice(dict.fromkeys(nearest, 1 / len(nearest)))


def extend(engine: Engine, mel: Tensor, pitch: Pitch, voiced: Tensor, wave: Tensor, bandwidth: float) -> Tensor:
    """`mel`, with what is missing above `bandwidth` Hz predicted. Each tensor has a row a frame."""
    networks, parts = engine.ours, []
    voice = _nearest_voices(engine, pitch.f0[voiced].median())
    for piece in split(len(mel)):
        content = engine.content(wave[piece.seen].flatten()[:-1])[None]
        given = Pitch(*(curve[None, piece.seen].to(engine.device) for curve in pitch))
        said = networks.statistics.restore(networks.acoustic(voice, networks.acoustic.inlets(content), given).mel[0])
        parts.append(said[piece.own].cpu())
    predicted = torch.cat(parts)

    above = torch.tensor(band_edges()[1:-1]).float() - _INTACT * bandwidth
    offset = (mel - predicted)[voiced][:, (above > -_MATCHED) & (above <= 0)].mean().nan_to_num()
    return mel.lerp(predicted + offset, (above / _FADE).clamp(0, 1))


LEAST_SECONDS, MOST_SECONDS = 2, 90  # of speech
SEARCHED_SECONDS = 600  # of a reference, from its start
WAYS_TO_CHOOSE = (
    " In learn_voice, between=(start, end) picks a stretch, and people=1 says that it is all one person."
    " `voicegrad learn-voice` takes them as --between START END and --people 1."
)
_SECOND = SAMPLE_RATE / HOP  # frames
_STRETCH = 20 * SAMPLE_RATE  # samples that are analysed at once
_WINDOW = 95  # frames over which speech is told from music: 1.5 s
_PAUSE = 10  # frames of a pause that are kept on each side of speech


class Stretch(NamedTuple):
    start: int  # in samples, through the recordings end to end
    wave: Samples


class Passage(NamedTuple):
    """Speech without its long pauses, levelled, and its mel without its room. Each tensor has a row a frame."""

    mel: Tensor
    pitch: Pitch
    voiced: Tensor
    wave: Tensor  # (frames, HOP)
    seconds: float  # of speech
    room: float  # how much the mel enhancer changed the mel, as a mean of log10 magnitudes


def listed(reference: Source | Sequence[Source]) -> Sequence[Source]:
    several = isinstance(reference, list | tuple) and not any(isinstance(part, numbers.Real) for part in reference)
    return cast(Sequence[Source], reference if several else [reference])


def read_reference(reference: Source | Sequence[Source], between: Between = None) -> list[Stretch]:
    """The first SEARCHED_SECONDS of one recording or several, or of the spans `between`.

    A voice file gives the speech that it carries.
    """
    spans, found, start, left = spans_of(between), [], 0, SEARCHED_SECONDS * SAMPLE_RATE
    if not (sources := listed(reference)):
        raise AudioError("Found 0 seconds of speech: the list of references is empty.")
    stop = min(spans[-1][1], spans[-1][0] + SEARCHED_SECONDS)
    for source in sources:
        if (wanted := stop - start / SAMPLE_RATE) > 0:
            wave = read_voice(source).speech.numpy() if holds_a_voice(source) else read_timed(source, first=wanted)[0]
            for first, last in np.clip(np.array(spans) * SAMPLE_RATE - start, 0, len(wave)).astype(int).tolist():
                if len(part := wave[first:last][:left]):
                    found.append(Stretch(start + first, part))
                    left -= len(part)
            start += len(wave)
    check_within(spans, start / SAMPLE_RATE, "the reference")
    return found


def _windows(curve: np.ndarray) -> np.ndarray:
    return sliding_window_view(np.pad(curve, _WINDOW // 2, "symmetric"), _WINDOW)


def talking(recording: Recording, mel: Tensor) -> np.ndarray:
    """The frames of `Dynamics.speech` that are not music or a machine.

    Talk glides in pitch where notes hold or jump, and its syllables change the spectrum's tilt several times a second.
    """
    voiced, cents = recording.dynamics.voiced, 1200 * recording.pitch.f0.log2().numpy()
    step = np.abs(np.diff(cents, prepend=cents[0]))
    gliding = voiced & (step > 8) & (step < 150)
    tilt = (mel[:, 8:32].amax(-1) - mel[:, 56:].amax(-1)).numpy()
    moves = _windows(gliding).sum(-1) > np.maximum(0.4 * _windows(voiced).sum(-1), 5)
    return recording.dynamics.speech & moves & (_windows(tilt).std(-1) > 0.2)


class _Frames(NamedTuple):
    """Speech and its short pauses, with a row a frame."""

    clean: Tensor  # the mel, without its room
    f0: Tensor
    voicing: Tensor
    voiced: Tensor
    speech: Tensor
    wave: Tensor
    clipped: Tensor  # the `clipped_share` of the stretch that it is from,
    room: Tensor  # and how much the enhancer changed that
    place: Tensor  # in the recordings, end to end

    def where(self, kept: np.ndarray) -> "_Frames":
        return _Frames(*(part[torch.from_numpy(kept)] for part in self))


def _speech_in(engine: Engine, wave: Samples, start: int) -> _Frames:
    recording = analyse(engine, separate(engine, wave).voice, one_person=True)
    mel = source_mel(recording)
    speech = talking(recording, mel)
    enhancer = engine.ours.enhancer
    clean = enhancer(mel[None].to(engine.device))[0].cpu() if enhancer else mel
    frames = torch.from_numpy(np.pad(recording.wave, (0, len(mel) * HOP - len(wave)))).view(-1, HOP)
    levelled = frames * torch.from_numpy(recording.gain).float()[:, None]
    flags = torch.from_numpy(recording.dynamics.voiced), torch.from_numpy(speech)
    clipped, place = torch.full((len(mel),), clipped_share(wave, speech)), start // HOP + torch.arange(len(mel))
    kept = widen(speech, _PAUSE)
    room = (clean - mel)[torch.from_numpy(kept)].abs().mean().expand(len(mel))
    return _Frames(clean, *recording.pitch, *flags, levelled, clipped, room, place).where(kept)


def _check_one_person(engine: Engine, frames: _Frames, several: bool) -> None:
    """Whoever speaks most may not be the one who agreed, so there is no safe guess."""
    speech, power = frames.speech.numpy(), frames.wave.square().mean(-1).numpy()
    if not engine.networks.diarizer:
        return
    heard = Diarization(engine, [(frames.wave.flatten().numpy(), speech, power)])
    if (people := heard.people(heard.count(SURELY_APART))).count == 1:
        return
    spoken, seconds, (who,) = np.flatnonzero(speech), frames.place.numpy() / _SECOND, people.who
    turns = [(*seconds[spoken[run][[0, -1]]], who[spoken[run.start]]) for run in runs(who[spoken])]
    each = (f"one at {times([turn for turn in turns if turn[2] == person])}" for person in range(people.count))
    raise AudioError(
        f"{people.count} people seem to speak in the reference{', counting through the clips end to end' * several}: "
        f"{'; '.join(each)}. Give only the speech of the one who agreed.{WAYS_TO_CHOOSE}"
    )


def _poor_sound(frames: _Frames, highest: float) -> list[str]:
    found = []
    if highest < NARROW:
        found.append(
            f"The reference is narrow-band, as from a telephone: it has nothing above about {highest / 1000:.1f} kHz. "
            "The rest is guessed, so the voice will be less like its owner. Record them directly, at 16 kHz or more."
        )
    if frames.clipped.mean() > CLIPPED:
        found.append(
            "The reference is clipped: it was recorded too loud. The voice will be rough and unlike its owner. "
            "Record it again with less gain, or further from the microphone."
        )
    return found


def gather_speech(
    engine: Engine,
    stretches: Sequence[Stretch],
    most: float = MOST_SECONDS,
    one_person: bool = False,
    again: bool = False,
) -> Passage:
    """About the first `most` seconds of speech, joined.

    It is refused if several people speak, unless it is known to be `one_person`'s. Poor sound is told in warnings.
    A voice's own speech, `again`, has had those checks.
    """
    found = list[_Frames]()
    for start, wave in stretches:
        for part in np.array_split(wave, -(-len(wave) // _STRETCH)):
            if sum(int(each.speech.sum()) for each in found) < most * _SECOND:
                found.append(_speech_in(engine, part, start))
            start += len(part)
    if (seconds := sum(int(each.speech.sum()) for each in found) / _SECOND) < LEAST_SECONDS / (2 if again else 1):
        raise AudioError(
            f"Found {int(10 * seconds) / 10} seconds of speech in the reference, and a voice needs at least "
            f"{LEAST_SECONDS}. Silence, music and whispers don't count."
        )
    frames = _Frames(*map(torch.cat, zip(*found, strict=True)))
    if not (one_person or again):
        _check_one_person(engine, frames, len(stretches) > 1)
    highest = bandwidth(frames.wave.flatten().numpy())
    for fault in [] if again else _poor_sound(frames, highest):
        warnings.warn(fault, VoiceGradWarning, stacklevel=3)
    room = float(frames.room[frames.speech].double().mean())
    mel, pitch = frames.clean, Pitch(frames.f0, frames.voicing)
    if highest < NARROW:
        mel = extend(engine, mel, pitch, frames.voiced, frames.wave, highest)
    return Passage(mel, pitch, frames.voiced, frames.wave, seconds, room)
