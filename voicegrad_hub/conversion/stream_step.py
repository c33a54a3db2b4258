"""One step of a stream: waveform → (content, pitch) → mel → waveform, each a fixed time after the last."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.formants import shift_formants
from ..audio.mel import HOP, SAMPLE_RATE
from ..audio.resampling import Resampler
from ..networks import streaming_decoder as decoder
from ..networks import streaming_encoder as encoder
from ..networks import top_band, vocoder
from ..networks.layers import Memory, delayed, with_past
from ..networks.models import OurNetworks
from ..networks.pitch import F0_MIN, Pitch, likeliest
from ..networks.streaming_decoder import LiveVoice, in_the_voices_throat
from ..networks.top_band import NOISE
from .following import centred, follow_level, gate, levelled, melody

_LAG = (encoder.LOOKAHEAD + decoder.LOOKAHEAD + 1) * HOP + vocoder.STEP + vocoder.LEAD  # samples
_SUNG = 0.5  # log10 amplitude under the running level, down to which a steady pitch is the speaker's own note
_UPWARDS = Resampler(SAMPLE_RATE, top_band.FULL_RATE)


def lag(wide: bool) -> float:
    """The seconds by which a step's output is older than its input."""
    return _LAG / SAMPLE_RATE + _UPWARDS.delay * wide


def resampled(wave: Tensor, resampler: Resampler, memory: Memory, stride: int = 1) -> Tensor:
    """By a whole factor: up, or down by `stride`. It is the resampler's `delay` late."""
    kernels = torch.from_numpy(resampler.kernels)
    seen = with_past(memory, resampler, wave[None], kernels.shape[-1] - 1)[0]
    return (seen.unfold(0, kernels.shape[-1], stride) @ kernels.T).flatten()


class Converter(nn.Module):
    """All of a model's streams share one, and so does `voicegrad export`. Each stream's own state is its memory."""

    def __init__(self, networks: OurNetworks) -> None:
        super().__init__()
        assert networks.streaming_encoder and networks.streaming_decoder
        self.encoder, self.decoder = networks.streaming_encoder, networks.streaming_decoder
        self.statistics, self.highest = networks.statistics, networks.tracker.highest
        self.head, self.top_band = networks.acoustic.head, networks.live_top_band

    def forward(self, wave: Tensor, voice: LiveVoice, shifts: Tensor, memory: Memory, noise: Tensor) -> Tensor:
        """One or two frames of samples at SAMPLE_RATE to as many. `noise` is as long.

        `shifts` are those of the pitch and the formants, in semitones.
        """
        wave = centred(wave, memory)
        means = memory.get("sums")
        sound = encoder.sound(wave[None], memory)
        anew, heard = follow_level(wave, memory), self.encoder(sound, memory)
        speech, voicing, (f0, certainty) = heard.speech.sigmoid(), heard.voicing.sigmoid(), likeliest(heard.classes)
        median, spread = voice.pitch_range[0].unbind()
        moved, centre, held = melody(f0[0], certainty[0] > 0.5, (voicing * speech)[0] > 0.5, spread, memory)
        if means is not None:  # a held note would become the usual sound, which the encoder takes for the room's
            memory["sums"] = means.where(held & ~anew, memory["sums"])
        f0 = (median * (moved + shifts[0] * (math.log(2) / 12)).exp()).clamp(F0_MIN, self.highest)[None]
        hidden, mel = self.decoder(heard.content, Pitch(f0, voicing), voice, self.head, memory)
        source = delayed(memory, "source mel", sound.mel, encoder.LOOKAHEAD + decoder.LOOKAHEAD - 1)
        source = in_the_voices_throat(source, torch.where(centre > 0, median / centre.exp(), 1.0)[None])
        mel = self.decoder.bypass(self.statistics.restore(mel), source, hidden, memory)
        f0 = delayed(memory, "melody", f0, decoder.LOOKAHEAD)
        made = self.vocode(shift_formants(mel[0], f0[0].clamp_min(F0_MIN), shifts[1])[None], f0, memory, noise)

        loud = encoder.recent_levels(memory)[-1] > encoder.running_level(memory).log10() - _SUNG
        speaking, singing = with_past(memory, "cues", torch.stack([speech, voicing * certainty], -1), 1)[0, -2:].T
        note = loud & (singing.min() > 0.5)
        talking = delayed(memory, "speech", torch.maximum(speech, note.float()), decoder.LOOKAHEAD + 2).mean()
        opening = gate(speaking.mean(), note, len(f0[0]), memory)
        said = delayed(memory, "source", wave[None], _LAG)[0]
        return levelled(made, said, talking * opening, opening, anew, held & note, memory)

    def vocode(self, mel: Tensor, f0: Tensor, memory: Memory, noise: Tensor) -> Tensor:
        """A frame is rendered when the next has come, since pitch and envelope glide from one to the other."""
        controls, size = self.decoder.controls(mel, f0, memory), len(noise)
        f0 = vocoder.stretch(with_past(memory, "f0", f0, 1).clamp_min(F0_MIN), HOP)[:, :size]
        phase = (f0 / SAMPLE_RATE).cumsum(-1) + memory.get("phase", 0)
        memory["phase"] = phase[0, -1:] - phase[0, -1:].floor()
        sources = with_past(memory, "sources", vocoder.excitation(f0, phase, noise[None])[:, 0], vocoder.STEP)
        bands = vocoder.step_bands(with_past(memory, "mel", mel, 1))[:, : size // vocoder.STEP]
        wave = vocoder.filtered(sources[:, None], bands, controls)[0]
        if "ringing" in memory:
            wave = wave + F.pad(memory["ringing"], (0, size))
        memory["ringing"] = wave[size:]
        return wave[:size]

    def widen(self, wave: Tensor, memory: Memory, noise: Tensor) -> Tensor:
        """A step's result at FULL_RATE, with any top band.

        The rest does not wait for the top band's frames, so that is 6.5 ms late. The ear is slower.
        """
        wide = resampled(wave, _UPWARDS, memory)
        if not self.top_band:
            return wide
        narrow = with_past(memory, "narrow", wave[None], top_band.STEP)[0]
        low = top_band.whole_spectra(narrow)
        levels = self.top_band.levels(top_band.band_levels(low)[None, :, : top_band.HEARD], memory)[0]
        first, second = top_band.widened(levels, noise)[None].chunk(2, dim=-1)
        # The network's floor is not quite nothing, and a closed gate is.
        return wide + (first + delayed(memory, "wide", second, 1)).flatten() * (narrow.abs().max() > 0)


def flat_voice(voice: LiveVoice, pitch_shift: float = 0.0, formant_shift: float = 0.0) -> Tensor:
    """Its first two numbers are the shifts, in semitones."""
    return torch.cat([torch.tensor([pitch_shift, formant_shift]).float(), *(part.flatten().float() for part in voice)])


def _parts(flat: Tensor, shapes: list[torch.Size]) -> list[Tensor]:
    return [part.view(shape) for part, shape in zip(flat.split(list(map(math.prod, shapes))), shapes, strict=True)]


class FlatStep(nn.Module):
    """(audio, state, voice, noise) to (converted, next_state). The state is zeros at first, and the noise Gaussian.

    `example` is any voice of the checkpoint. `audio` is `frames` long, at SAMPLE_RATE, and so is `converted`, which is
    at FULL_RATE if it is `wide`.
    """

    ratio = 1  # of the rate of `audio` to SAMPLE_RATE

    def __init__(self, converter: Converter, example: LiveVoice, frames: int, wide: bool) -> None:
        super().__init__()
        self.converter, self._example, self._wide = converter, example, wide
        self._noises = [frames * HOP, 2 * frames * NOISE * wide]
        self.size, self.noise_size = frames * HOP * self.ratio, sum(self._noises)
        memory: Memory = {}
        self._step(torch.zeros(self.size), flat_voice(example), torch.zeros(self.noise_size), memory)
        self._keys, self._sizes = list(memory), [x.shape for x in memory.values()]
        self.state_size = sum(map(math.prod, self._sizes))  # ZeroGPU's patch makes each size a plain tuple

    def example_inputs(self) -> tuple[Tensor, ...]:
        audio, state, noise = (torch.zeros(size) for size in (self.size, self.state_size, self.noise_size))
        return audio, state, flat_voice(self._example), noise

    def _step(self, audio: Tensor, voice: Tensor, noise: Tensor, memory: Memory) -> Tensor:
        told = LiveVoice(*_parts(voice[2:], [part.shape for part in self._example]))
        breath, hiss = noise.split(self._noises)
        wave = self.converter(audio, told, voice[:2], memory, breath)
        return self.converter.widen(wave, memory, hiss) if self._wide else wave

    def forward(
        self, audio: Tensor, state: Tensor, voice: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        memory: Memory = dict(zip(self._keys, _parts(state, self._sizes), strict=True))
        converted = self._step(audio, voice, torch.randn(self.noise_size) if noise is None else noise, memory)
        return converted, torch.cat([memory[key].flatten() for key in self._keys])
