"""One step of a stream: waveform → (content, pitch) → mel → waveform, each a fixed time after the last."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...audio.mel import HOP, SAMPLE_RATE, MelStatistics, Samples
from ...networks.acoustic.pitch import F0_MIN, Pitch, likeliest
from ...networks.bundle import Networks
from ...networks.diffusion.score import Manner, pitch_input
from ...networks.layers.causal import Memory, delayed, with_past
from ...networks.runtime.stepping import for_steps
from ...networks.streaming import decoder as talker
from ...networks.streaming import encoder as listener
from ...networks.streaming.formant_bypass import in_the_voices_throat
from ...networks.waveform import top_band, vocoder
from .following import Gate, Level, Register

FRAMES = 2  # in a step; reading the weights takes longer than using them, so two cost little more than one
STEP = FRAMES * HOP  # samples
_LAG = (listener.LOOKAHEAD + talker.LOOKAHEAD + 1) * HOP + vocoder.STEP + vocoder.LEAD  # samples


class LiveVoice(NamedTuple):
    manner: Manner
    median: float  # Hz
    spread: float  # of log F0
    shift: float  # a factor on the pitch


class LiveNetworks(NamedTuple):
    """What all of a model's streams share."""

    listener: listener.StreamingEncoder
    talker: talker.StreamingDecoder
    top_band: top_band.LiveTopBand | None
    statistics: MelStatistics
    highest: float  # Hz

    @classmethod
    def of(cls, networks: Networks) -> "LiveNetworks":
        assert networks.listener and networks.talker
        return cls(
            for_steps(networks.listener, FRAMES),
            for_steps(networks.talker, FRAMES),
            networks.live_top_band and for_steps(networks.live_top_band, STEP // top_band.STEP),
            networks.statistics,
            networks.tracker.highest,
        )


class Converter:
    """Turns each STEP samples at SAMPLE_RATE into as long a stretch at `rate`, which is `lag` seconds older."""

    def __init__(self, networks: LiveNetworks, voice: LiveVoice, wide: bool, generator: torch.Generator) -> None:
        self.voice, self._networks, self._generator = voice, networks, generator
        self._listener, self._talker = networks.listener, networks.talker
        self._top_band = networks.top_band if wide else None
        self.rate = top_band.FULL_RATE if self._top_band else SAMPLE_RATE
        self.lag = (_LAG + top_band.STEP * bool(self._top_band)) / SAMPLE_RATE
        self._memory: Memory = {}
        self._register, self._gate, self._level = Register(), Gate(), Level()
        self._offset: float | None = None
        self._turn = 0.0  # the pulses' phase, in cycles

    @torch.inference_mode()
    def step(self, samples: Samples) -> Samples:
        memory, wave = self._memory, torch.from_numpy(self._centred(samples))[None]
        sound = listener.sound(wave, memory)
        heard = self._listener(sound, memory)
        speech, voicing = heard.speech.sigmoid(), heard.voicing.sigmoid()
        f0 = self._melody(heard.classes, voicing * speech)
        hidden, mel = self._talker(heard.content, pitch_input(Pitch(f0, voicing)), self.voice.manner, memory)
        source = delayed(memory, "source mel", sound.mel, listener.LOOKAHEAD + talker.LOOKAHEAD - 1)
        source = in_the_voices_throat(source, torch.tensor([self._register.rise(self.voice.median)]))
        mel = self._talker.diction(self._networks.statistics.restore(mel), source, hidden, memory)
        made = self._vocode(mel, delayed(memory, "melody", f0, talker.LOOKAHEAD))
        levelled = self._level.apply(
            made.numpy(),
            delayed(memory, "source", wave, _LAG)[0].numpy(),
            listener.running_level(memory),
            float(delayed(memory, "speech", speech, talker.LOOKAHEAD + 2).mean()),
            self._gate.opening(float(speech.mean())),
        )
        return self._widen(torch.from_numpy(levelled)).numpy() if self._top_band else levelled

    def _centred(self, samples: Samples) -> Samples:
        """Without a microphone's steady offset."""
        mean = float(samples.mean(dtype=np.float64))
        before = mean if self._offset is None else self._offset
        self._offset = before + 0.05 * (mean - before)
        return samples - np.linspace(before, self._offset, len(samples), dtype=np.float32)

    def _melody(self, classes: Tensor, voicing: Tensor) -> Tensor:
        voice, frames = self.voice, zip(*(x[0].tolist() for x in (*likeliest(classes), voicing)), strict=True)
        melody = [self._register.melody(f0, sure > 0.5, voiced > 0.5, voice.spread) for f0, sure, voiced in frames]
        f0 = torch.tensor([[voice.median * voice.shift * math.exp(each) for each in melody]])
        return f0.clamp(F0_MIN, self._networks.highest)

    def _vocode(self, mel: Tensor, f0: Tensor) -> Tensor:
        """A frame is rendered when the next has come, since pitch and envelope glide from one to the other."""
        memory, controls = self._memory, self._talker.controls(mel, f0, self._memory)
        f0 = vocoder.stretch(with_past(memory, "f0", f0, 1).clamp_min(F0_MIN), HOP)[:, :STEP]
        phase = (f0 / SAMPLE_RATE).cumsum(-1) + self._turn
        self._turn = float(phase[0, -1]) % 1
        sources = with_past(memory, "sources", vocoder.excitation(f0, phase, self._generator)[:, 0], vocoder.STEP)
        bands = vocoder.step_bands(with_past(memory, "mel", mel, 1))[:, : 2 * FRAMES]
        wave = vocoder.filtered(sources[:, None], bands, controls)[0]
        wave[: len(wave) - STEP] += memory.get("ringing", 0)
        memory["ringing"] = wave[STEP:]
        return wave[:STEP]

    def _widen(self, wave: Tensor) -> Tensor:
        assert self._top_band
        low = top_band.whole_spectra(with_past(self._memory, "narrow", wave[None], top_band.STEP)[0])
        levels = self._top_band.levels(top_band.band_levels(low)[None, :, : top_band.HEARD], self._memory)[0]
        first, second = top_band.widened(low, levels, self._generator)[None].chunk(2, dim=-1)
        # The network's floor is not quite nothing, and a closed gate is.
        return (first + delayed(self._memory, "wide", second, 1)).flatten() * bool(low.any())
