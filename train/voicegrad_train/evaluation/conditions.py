"""Harder copies of a clean recording, for measuring what visitors may bring.

Other voices and speeds are resynthesised by WORLD, so they only stand in for real speech.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from voicegrad_hub.audio.mel import HOP, SAMPLE_RATE, Samples
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.support.optional import require

from ..data import augment, places, singing

_FRAME_MS = 5.0


def through_a_room(wave: Samples, seed: int) -> Samples:
    """Reverberation of 0.4 s as strong as the direct sound, pink noise 15 dB down, and Opus at 24 kbit/s."""
    rng = np.random.default_rng(seed)
    return augment.through_opus(augment.add_noise(augment.reverberate(wave, rng, 0.4, 0), rng, 15, 3), 24_000)


def through_a_real_room(wave: Samples, seed: int, where: places.Places, chatter: Sequence[Samples] = ()) -> Samples:
    """A measured response as it is, and 12 dB down a recorded noise, or `chatter`: clips that are all said at once."""
    rng = np.random.default_rng(seed)
    room, noise = (files[rng.integers(len(files))] for files in (where.rooms, where.noises))
    response = places.response(room)
    if chatter:
        voices = [np.resize(np.roll(standardise(each), rng.integers(len(each))), len(wave)) for each in chatter]
        other = places.convolve(np.sum(voices, axis=0), response)
    else:
        other = places.noise(noise)
    return standardise(places.mix(places.convolve(wave, response), other, 12))


def sung(wave: Samples, seed: int) -> Samples:
    """The first three seconds as a song. Seeds take turns over eight registers, from a bass's to a soprano's."""
    wave = wave[: 3 * SAMPLE_RATE]
    f0, _ = require("pyworld", "Evaluation").harvest(
        wave.astype(np.float64), SAMPLE_RATE, frame_period=1000 * HOP / SAMPLE_RATE
    )
    centre = np.geomspace(1.2 * singing.LOWEST, singing.HIGHEST / 1.2, 8)[seed % 8]
    return singing.sing(wave, f0, f0 > 0, centre, np.random.default_rng(seed)).wave


def by_telephone(wave: Samples, seed: int) -> Samples:
    return augment.through_opus(augment.band_limit(wave, 300, 3400), 12_000)


def resynthesise(
    wave: Samples, seed: int, median_f0: float | None = None, formants: float = 1, speed: float = 1
) -> Samples:
    """The same words with another pitch, throat or pace. A `median_f0` of 0 whispers."""
    world, samples = require("pyworld", "Evaluation"), wave.astype(np.float64)
    f0, times = world.harvest(samples, SAMPLE_RATE, frame_period=_FRAME_MS)
    bins = np.arange(world.get_cheaptrick_fft_size(SAMPLE_RATE) // 2 + 1)
    envelope, breath = (
        np.array([np.interp(bins / formants, bins, frame) for frame in analyse(samples, f0, times, SAMPLE_RATE)])
        for analyse in (world.cheaptrick, world.d4c)
    )
    if median_f0 is not None and f0.any():
        f0 *= median_f0 / np.median(f0[f0 > 0])
    return standardise(world.synthesize(f0, envelope, breath, SAMPLE_RATE, _FRAME_MS / speed).astype(np.float32))


def shouted(wave: Samples) -> Samples:
    """Nine semitones higher, brighter, louder and a little overloaded."""
    world = require("pyworld", "Evaluation")
    f0, envelope, breath = world.wav2world(wave.astype(np.float64), SAMPLE_RATE)
    brighter = envelope * 10 ** np.interp(np.linspace(0, SAMPLE_RATE / 2, envelope.shape[1]), (0, 1500), (0, 0.9))
    made = world.synthesize(f0 * 2 ** (9 / 12), brighter, breath, SAMPLE_RATE)[: len(wave)]
    return np.tanh(3 * standardise(made.astype(np.float32)))


ROOM, REAL_ROOM, CHATTER, SUNG = "through a room", "through a real room", "among other people", "sung"
CONDITIONS: dict[str, Callable[[Samples, int], Samples]] = {
    ROOM: through_a_room,
    "by telephone": by_telephone,
    "very low": partial(resynthesise, median_f0=65, formants=0.9),
    "child-high": partial(resynthesise, median_f0=330, formants=1.25),
    "whispered": partial(resynthesise, median_f0=0),
    "fast": partial(resynthesise, speed=1.5),
    SUNG: sung,
}
