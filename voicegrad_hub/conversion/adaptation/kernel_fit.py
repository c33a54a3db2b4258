"""A voice's weights in the kernel readout, by ridge regression on examples of its speech."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...audio.mel import liftered
from ...audio.pieces import split
from ...networks import kernel
from ...networks.bundle import Networks
from ...networks.pitch import Pitch, pitch_from_input, pitch_input
from ...networks.speakers import Conditioning
from .readout import AdaptationSet

_SPECTRUM_RIDGE, _PITCH_RIDGE = 0.3, 15.0
_PAUSE = -2.4  # a log10 mel's peak, under which a frame is no speech
_LARGEST = 0.8  # log10; a larger error is more likely a noise than the voice
_TILT = range(1, 5)  # cepstral orders which, in a frame without voicing, are as much the room's as the speaker's
# A fit gives each sound's average, which is duller than the voice. So its formants are taken this much further from
# the average speaker's, and its microprosody is widened.
_CONTRAST, _LIVELINESS = 0.25, 1.4


class Misses(NamedTuple):
    """What the acoustic model gets wrong in a voice, when it is given only the outline of the melody. A row a frame."""

    hidden: Tensor
    spectrum: Tensor  # in the log10 mel; 0 in pauses
    pitch: Tensor  # in log F0
    voicing: Tensor


def misses(networks: Networks, voice: Conditioning, examples: AdaptationSet) -> Misses:
    acoustic, statistics, rows = networks.acoustic, networks.statistics, []
    average = networks.speakers(0 * voice.blend)
    f0, voicing = pitch_from_input(examples.pitch)
    outline = kernel.outline(f0)
    given = pitch_input(Pitch(outline, voicing))
    inlets = examples.inlets + acoustic.pitch_inlet(given - examples.pitch)
    for piece in split(len(f0)):
        own, anyone = (
            acoustic.from_inlets(each, inlets[None, piece.seen], given[None, piece.seen]) for each in (voice, average)
        )
        rows.append([part[0, piece.own].float() for part in (own.hidden, own.mel, own.mel - anyone.mel)])
    hidden, mel, contrast = map(torch.cat, zip(*rows, strict=True))
    mel = mel + acoustic.retuning(hidden, outline, f0)
    speech = (statistics.restore(mel).amax(-1, keepdim=True) - _PAUSE).clamp(0, 1)
    contrast = (contrast - (contrast * speech).sum(0) / speech.sum().clamp_min(1)) * statistics.std
    error = ((examples.mel - mel) * statistics.std).clamp(-_LARGEST, _LARGEST)
    error = error - (1 - voicing[:, None]) * liftered(error, _TILT) + _CONTRAST * (contrast - liftered(contrast, _TILT))
    return Misses(hidden, error * speech, (f0 / outline).log(), voicing)


def _ridge(inputs: Tensor, wanted: Tensor, penalty: Tensor) -> Tensor:
    products, moments, penalty = (x.cpu().double() for x in (inputs.T @ inputs, inputs.T @ wanted, penalty))
    return torch.linalg.solve(products + penalty, moments).to(inputs)


def best_weights(readout: kernel.KernelReadout, missed: Misses, looseness: float = 1.0) -> kernel.KernelWeights:
    """`looseness` multiplies the spectrum's ridge, for a mel that is partly a guess."""
    origin = missed.hidden.mean(0)
    likeness = readout.likeness(kernel.directions(missed.hidden, origin))
    roughness = readout.likeness(readout.centres) + 0.01 * torch.eye(len(readout.centres)).to(origin)
    cepstra = missed.spectrum @ kernel.cepstral_shapes(origin).T
    spectrum = _ridge(likeness, cepstra, looseness * _SPECTRUM_RIDGE * roughness)

    voiced = missed.voicing * (missed.voicing > 0.5)
    features = kernel.within_syllables(kernel.pitch_features(missed.hidden, likeness)) * voiced[:, None]
    detail = kernel.within_syllables(missed.pitch).clamp(-kernel.MOST_DETAIL, kernel.MOST_DETAIL) * voiced
    unusual = _LIVELINESS * detail - features @ readout.usual_pitch
    pitch = readout.usual_pitch + _ridge(features, unusual, _PITCH_RIDGE * torch.eye(features.shape[1]))
    return kernel.KernelWeights(origin, spectrum, pitch, origin.new_ones(1))


@torch.no_grad()
def kernel_row(networks: Networks, voice: Conditioning, examples: AdaptationSet, looseness: float = 1.0) -> Tensor:
    """The last part of a voice's row, (1, ...). It is empty where the networks have no kernel readout."""
    if not networks.kernel:
        return examples.mel.new_zeros(1, 0)
    return best_weights(networks.kernel, misses(networks, voice, examples), looseness).flat()[None]
