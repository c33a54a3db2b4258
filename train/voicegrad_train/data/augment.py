"""What a stranger's recording may have been through: another vocal tract, microphone, room and codec."""

import io

import av
import numpy as np
import soxr
from numpy.random import Generator
from scipy import fft, ndimage, signal

from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.speech_level import speech_rms, standardise

from .places import Places, convolve, mix


def _filter(wave: Samples, hz: list[float], decibels: np.ndarray) -> Samples:
    """A zero-phase filter through the given points."""
    size = fft.next_fast_len(len(wave) + 512, real=True)
    gain = 10 ** (np.interp(fft.rfftfreq(size, 1 / SAMPLE_RATE), hz, decibels) / 20)
    return fft.irfft(fft.rfft(wave, size) * gain.astype(np.float32), size)[: len(wave)]


_OCTAVES = [0.0, 125.0, 250.0, 500.0, 1000.0, 2000.0, 3000.0, 4000.0, 6000.0, 8000.0]


def equalise(wave: Samples, rng: Generator) -> Samples:
    decibels = rng.normal(0, 3.5, len(_OCTAVES)) + np.linspace(-1, 1, len(_OCTAVES)) * rng.normal(0, 4)
    decibels[:2] -= rng.uniform(0, 1) ** 2 * np.array([40, 15])  # laptop microphones lack bass
    return _filter(wave, _OCTAVES, decibels)


def band_limit(wave: Samples, low: float, high: float) -> Samples:
    return _filter(wave, [low / 2, low, high, high + 400], np.array([-50, 0, 0, -80]))


def reverberate(wave: Samples, rng: Generator, seconds: float, direct_db: float) -> Samples:
    """Add a diffuse tail that falls by 60 dB in `seconds`, with `direct_db` less energy than the direct sound."""
    time = np.arange(int(seconds * SAMPLE_RATE)) / SAMPLE_RATE
    tail = rng.standard_normal(len(time)) * 10 ** (-3 * time / seconds) * (time > 0.003)
    response = tail * 10 ** (-direct_db / 20) / np.linalg.norm(tail)
    response[0] = 1
    return signal.fftconvolve(wave, response.astype(np.float32))[: len(wave)]


def add_noise(wave: Samples, rng: Generator, below_db: float, slope_db: float) -> Samples:
    """Add noise `below_db` under the speech, whose spectrum falls by about `slope_db` an octave."""
    shape = -slope_db * np.log2(np.maximum(_OCTAVES, 60)) + rng.normal(0, 2, len(_OCTAVES))
    noise = _filter(rng.standard_normal(len(wave), dtype=np.float32), _OCTAVES, shape)
    return wave + noise * np.float32(speech_rms(wave) * 10 ** (-below_db / 20) / noise.std())


def through_opus(wave: Samples, bit_rate: int) -> Samples:
    buffer = io.BytesIO()
    with av.open(buffer, "w", format="ogg") as container:
        stream = container.add_stream("libopus", rate=SAMPLE_RATE, layout="mono", options={"compression_level": "3"})
        assert isinstance(stream, av.AudioStream)
        stream.bit_rate = bit_rate
        frame = av.AudioFrame.from_ndarray(standardise(wave)[None], format="flt", layout="mono")
        frame.sample_rate = SAMPLE_RATE
        container.mux([*stream.encode(frame), *stream.encode(None)])
    buffer.seek(0)
    with av.open(buffer, "r") as container:
        decoded = np.concatenate([part.to_ndarray()[0] for part in container.decode(audio=0)])
    decoded = soxr.resample(decoded, 48_000, SAMPLE_RATE)[: len(wave)]
    return np.pad(decoded, (0, len(wave) - len(decoded)))


def whisper(wave: Samples, rng: Generator) -> Samples:
    """Noise under the speech's spectral envelope, without the bass that voicing gives."""
    padded = np.pad(wave, (0, 512))
    _, _, spectrum = signal.stft(padded, nperseg=384, noverlap=288)
    _, _, noise = signal.stft(rng.standard_normal(len(padded)), nperseg=384, noverlap=288)
    envelope = np.sqrt(ndimage.convolve1d(np.abs(spectrum) ** 2, np.hanning(11), axis=0, mode="constant"))
    _, breath = signal.istft(envelope * noise, nperseg=384, noverlap=288)
    return _filter(breath[: len(wave)].astype(np.float32), [100, 400, 1000], np.array([-30, -12, 0]))


def change_speed(wave: Samples, speed: float) -> Samples:
    """Play `speed` times as fast, which moves pitch and formants alike."""
    return soxr.resample(wave, SAMPLE_RATE * speed, SAMPLE_RATE, "MQ")


def _bent(wave: Samples, bend: np.ndarray, most: float) -> Samples:
    """With each of 257 bins taking the envelope from exp(`bend`) times its frequency, by a log gain up to `most`."""
    _, _, spectrum = signal.stft(np.pad(wave, (0, 512)), nperseg=512, noverlap=384)
    cepstrum = fft.irfft(np.log(np.abs(spectrum) + 1e-6), axis=0)
    cepstrum[30:-29] = 0
    envelope, bins = fft.rfft(cepstrum, axis=0).real, np.arange(len(spectrum))
    origin = np.clip(bins * np.exp(bend), 0, len(bins) - 1.001)
    below, share = origin.astype(int), (origin % 1)[:, None]
    moved = envelope[below] * (1 - share) + envelope[below + 1] * share
    _, bent = signal.istft(spectrum * np.exp((moved - envelope).clip(-most, most)), nperseg=512, noverlap=384)
    return bent[: len(wave)].astype(np.float32)


def move_formants(wave: Samples, rng: Generator) -> Samples:
    """Bend the spectral envelope along frequency by a few percent, each formant its own way. The pitch stays."""
    return _bent(wave, np.interp(np.arange(257), [0, 16, 48, 90, 140, 256], rng.normal(0, 0.045, 6)), 1.5)


def raise_voice(wave: Samples, rng: Generator) -> Samples:
    """As in a shout: up to a seventh higher from the same throat, brighter, and perhaps overloaded. It is shorter."""
    rise = rng.uniform(2, 11) * np.log(2) / 12
    higher = change_speed(_bent(wave, np.full(257, rise * rng.uniform(0.9, 1)), 5), float(np.exp(rise)))
    brighter = _filter(higher, [0, rng.uniform(800, 3000)], np.array([0, rng.uniform(0, 12)]))
    return np.tanh(standardise(brighter) * np.float32(rng.uniform(1, 6)))


def degrade(wave: Samples, rng: Generator, codec: bool = True, places: Places | None = None) -> Samples:
    """A random microphone, room and line. The timing is kept. Without `places`, rooms and noises are simulated."""
    if rng.random() < 0.8:
        wave = equalise(wave, rng)
    if places and places.rooms and rng.random() < 0.75:
        wave = convolve(wave, places.some_room(rng))
    elif rng.random() < 0.5:
        wave = reverberate(wave, rng, rng.uniform(0.15, 0.75), rng.uniform(-6, 12))
    if recorded := bool(places and places.noises and rng.random() < 0.75):
        assert places
        wave = mix(wave, places.some_noise(rng, len(wave)), rng.uniform(5, 22))
    if rng.random() < (0.3 if recorded else 0.65):
        wave = add_noise(wave, rng, rng.uniform(7, 35), rng.uniform(0, 6))
    if rng.random() < 0.15:
        wave = band_limit(wave, rng.choice([40, 300]), rng.uniform(3300, 4200))
    if rng.random() < 0.05:
        limit = np.float32(speech_rms(wave) * rng.uniform(0.7, 2.5))
        wave = wave.clip(-limit, limit)
    if codec and rng.random() < 0.2:
        wave = through_opus(wave, int(rng.uniform(12_000, 32_000)))
    return standardise(wave)
