"""The streaming encoder: content, pitch and speech from a waveform as it arrives, with no help from Whisper."""

import math
from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..audio.mel import HOP, N_FFT, N_MELS, SAMPLE_RATE, filterbank, mel_from_magnitude, power
from ..audio.speech_level import SPEECH_RMS
from .config import Architecture
from .layers import CausalStack, Memory, delayed, with_past
from .pitch import LOW_BINS, MEL_CENTRE, PitchTracker

LOOKAHEAD = 3  # frames
RECENT = 32  # frames, from which the running means can start again
_SHORT = 400  # samples in each of a frame's two short windows
_STACKED = 3  # frames that the inlet reads, of which the last is one of the LOOKAHEAD
_MEMORY = 6 * SAMPLE_RATE / HOP  # frames after which a sound counts 1/e as much in the running means
_DEPTH = 5  # how far under the running level the encoder hears, in log10 magnitude


class Sound(NamedTuple):
    """Features that are the same at any gain, each (batch, frames, ...)."""

    timbre: Tensor  # the short windows' mels, and their running mean
    harmonics: Tensor  # a `PitchTracker`'s input, one frame late

    @property
    def mel(self) -> Tensor:
        """The paper's log10 mel at the level that the networks know, one frame late."""
        return self.harmonics[..., :N_MELS] - MEL_CENTRE


class Heard(NamedTuple):
    """Each is (batch, frames, ...), and LOOKAHEAD frames late."""

    content: Tensor  # what the acoustic model's inlets would make of Whisper's features
    classes: Tensor  # this and the rest are logits
    voicing: Tensor
    speech: Tensor


@cache
def _window(size: int) -> Tensor:
    with torch.inference_mode(False):
        return torch.hann_window(size)


def _running_mean(x: Tensor, weights: Tensor, memory: Memory) -> Tensor:
    """Of (batch, frames, width), up to and with each frame."""
    age = torch.arange(x.shape[1] + 1.0)
    fading = (-(age[1:, None] - age).abs() / _MEMORY).exp().tril(1)
    rows = F.pad(x, (0, 1), value=1) * weights
    sums = fading @ torch.cat([memory["sums"] if "sums" in memory else 0 * rows[:, :1], rows], dim=1)
    memory["sums"] = sums[:, -1:]
    with_past(memory, "recent", rows, RECENT)
    return sums[..., :-1] / sums[..., -1:]


def sound(wave: Tensor, memory: Memory) -> Sound:
    """Of (batch, frames * HOP) on the CPU. Frame i has heard the samples before (i + 1) * HOP."""
    windows = with_past(memory, "wave", wave, N_FFT - HOP).unfold(1, N_FFT, HOP)
    short = windows[..., -_SHORT - HOP // 2 :].unfold(2, _SHORT, HOP // 2)
    energy = power(torch.fft.rfft(short * _window(_SHORT)))
    bands = energy @ torch.as_tensor(filterbank(_SHORT, 0.0, SAMPLE_RATE / 2))
    mel = torch.maximum(bands, 1e-9 * bands.amax(-1, keepdim=True) + 1e-30).log10() / 2
    # Loud frames count most, so speech takes over from a room at once, and pauses move nothing.
    size = (energy[..., 2:].sum(-1).mean(-1, keepdim=True) / (3 / 16 * _SHORT**2)).sqrt() + 1e-12
    mean = _running_mean(torch.cat([mel.mean(2), size.log10()], dim=-1), size, memory)
    level = mean[..., -1:] - math.log10(SPEECH_RMS)
    usual = (mean[..., :-1] - level + 1.3).clamp_min(1.3 - _DEPTH)
    own = (mel - level[..., None] + 1.8).clamp_min(1.8 - _DEPTH) - 0.6 * usual[:, :, None]
    magnitude = power(torch.fft.rfft(windows * _window(N_FFT))).sqrt() * 10**-level
    return Sound(
        torch.cat([own.flatten(2), usual], -1), PitchTracker.features(mel_from_magnitude(magnitude), magnitude)
    )


def running_level(memory: Memory) -> Tensor:
    """The RMS of the louder part of what `sound` has lately been given."""
    level, weight = memory["sums"][0, 0, -2:].unbind()
    return (math.log(10) * level / weight).exp()


def recent_levels(memory: Memory) -> Tensor:
    """The log10 RMS of each of the RECENT frames."""
    return memory["recent"][0, :, -1].clamp_min(1e-12).log10()


def start_again(memory: Memory, when: Tensor) -> None:
    """If `when` is true, the running means forget all but the RECENT frames."""
    memory["sums"] = memory["recent"].sum(1, keepdim=True).where(when, memory["sums"])


class StreamingEncoder(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.inlet = nn.Linear(2 * N_MELS * _STACKED + N_MELS, shape.width)
        self.stack = CausalStack(shape.width, shape.live_blocks, 7, LOOKAHEAD - 1)
        self.outlet = nn.Linear(shape.width, shape.width + 1)
        self.pitch_inlet = nn.Linear(N_MELS + LOW_BINS + 1, shape.tracker_width)
        self.pitch_stack = CausalStack(shape.tracker_width, shape.tracker_blocks, 7, LOOKAHEAD - 1)
        self.pitch_outlet = nn.Linear(shape.tracker_width, shape.pitch_classes + 1)

    def forward(self, sound: Sound, memory: Memory) -> Heard:
        mels, usual = sound.timbre.split([2 * N_MELS, N_MELS], dim=-1)
        stacked = with_past(memory, self, mels, _STACKED - 1).unfold(1, _STACKED, 1).flatten(2)
        x = self.inlet(torch.cat([stacked, delayed(memory, self.inlet, usual, 1)], dim=-1))
        words = self.outlet(self.stack(x, memory)).float()
        pitch = self.pitch_outlet(self.pitch_stack(self.pitch_inlet(sound.harmonics), memory)).float()
        return Heard(words[..., :-1], pitch[..., :-1], pitch[..., -1], words[..., -1])

    def imitate(self, tracker: PitchTracker) -> None:
        self.pitch_inlet.load_state_dict(tracker.inlet.state_dict())
        self.pitch_stack.imitate(tracker.stack)
        self.pitch_outlet.load_state_dict(tracker.outlet.state_dict())
