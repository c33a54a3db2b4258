"""A voice's linear correction to the encoder, in closed form, from examples of its speech."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...audio.mel import N_MELS, MelStatistics, cosines
from ...audio.pieces import split
from ...networks.acoustic import AcousticModel
from ...networks.speakers import Conditioning
from ..postfilter import postfilter

_RIDGE = 50.0  # in frames
_CONSTANT = 3  # the input that stands for a bias; the larger it is, the less the ridge holds the bias back
_PAUSES = 0.25  # the share of a reference's frames that are too quiet to say how the voice varies
_WIDEST = 2.0  # how many times a cepstral order's movements may be widened


class AdaptationSet(NamedTuple):
    """A reference, once for each voice that it was copied into. Each tensor has a row a frame."""

    inlets: Tensor  # the encoder's input
    pitch: Tensor  # a `pitch_input`
    mel: Tensor  # normalised

    def crops(self, count: int, frames: int, generator: torch.Generator) -> "AdaptationSet":
        frames = min(frames, len(self.mel))
        starts = torch.randint(len(self.mel) - frames + 1, (count, 1), generator=generator)
        return AdaptationSet(*(part[starts + torch.arange(frames)] for part in self))

    def error(self, centre: Tensor) -> Tensor:
        off = centre - self.mel
        return off.abs().mean() + F.avg_pool1d(off, 6, 2).abs().mean()


def _widening(made: Tensor, real: Tensor) -> Tensor:
    """What to add to a log10 mel so that, post-filtered, each cepstral order but loudness varies as the real one's.

    A fit gives each sound's average, and an average is duller than the voice.
    """
    basis, peaks = F.normalize(torch.from_numpy(cosines(range(1, N_MELS)))).to(made), real.amax(-1)
    speech = peaks >= peaks.quantile(_PAUSES)
    ours, theirs = ((mel[speech] @ basis.T).std(0) + 1e-6 for mel in (postfilter(made), real))
    movements = (made - made[speech].mean(0)) @ basis.T * speech[:, None]
    return (movements * ((theirs / ours).clamp_max(_WIDEST) - 1)) @ basis


@torch.no_grad()
def best_readout(
    acoustic: AcousticModel,
    voice: Conditioning,
    examples: AdaptationSet,
    ridge: float = _RIDGE,
    statistics: MelStatistics | None = None,
) -> Tensor:
    """Ridge regression from the acoustic model's hidden frames to what it misses, as a row's readout.

    Given the mel's `statistics`, it also widens the voice's movements to the examples'.
    """
    rows = []
    for piece in split(len(examples.mel)):
        inlets, pitch, mel = (part[piece.seen] for part in examples)
        hidden, centre, _ = acoustic.from_inlets(voice, inlets[None], pitch[None])
        rows.append((F.pad(hidden[0].float(), (0, 1), value=_CONSTANT), centre[0], mel))
    inputs, centre, mel = map(torch.cat, zip(*rows, strict=True))
    exact = inputs.cpu().double()
    products = exact.T @ exact + ridge * torch.eye(inputs.shape[1])

    def fitted(wanted: Tensor) -> Tensor:
        return torch.linalg.solve(products, exact.T @ wanted.cpu().double()).float().to(inputs.device)

    readout = fitted((mel - centre).clamp(-1, 1))
    if statistics:
        made = statistics.restore(centre + inputs @ readout)
        readout += fitted(_widening(made, statistics.restore(mel)) / statistics.std)
    readout[-1] *= _CONSTANT
    return readout.flatten()[None]
