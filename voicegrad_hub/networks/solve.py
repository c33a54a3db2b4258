"""The ridge regression that makes a voice."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..audio.formants import postfilter
from ..audio.mel import N_MELS, cosines

_LOUDNESS = 10  # times λ, for the mean over the bands. Fitted closely to a few seconds, the loudness flickers.
_WIDEST = 1.15  # times; more gains MOS, and costs likeness


class Frames(NamedTuple):
    """What a voice is solved on. Each tensor is (batch, frames, ...)."""

    features: Tensor  # Φ
    errors: Tensor  # Y: what the voice has to make up. The first N_MELS columns are the mel's.
    mel: Tensor  # the real one, normalised
    weight: Tensor  # (batch, frames, 1)


def _widening(made: Tensor, real: Tensor, speech: Tensor) -> Tensor:
    """What to add to a (frames, N_MELS) so that each cepstral order, after the post-filter, varies as `real`'s."""
    basis = F.normalize(torch.from_numpy(cosines(range(N_MELS))))
    ours, theirs = ((mel[speech] @ basis.T).std(0, correction=0) + 1e-6 for mel in (postfilter(made), real))
    gains = (theirs / ours).clamp_max(_WIDEST)
    return ((made - made[speech].mean(0)) @ basis.T * (gains - 1)) @ basis * speech[:, None]


def regression(features: Tensor, weight: Tensor, ridge: float) -> Callable[[Tensor], Tensor]:
    """The function that takes Y, (frames, outputs), to W = (ΦᵀΦ + λI)⁻¹ ΦᵀY, (features, outputs)."""
    weighted = (features * weight).T
    gram, eye = (weighted @ features).double(), torch.eye(len(weighted))
    close, loose = (torch.linalg.cholesky(gram + each * eye) for each in (ridge, _LOUDNESS * ridge))

    def fitted(wanted: Tensor) -> Tensor:
        sums = (weighted @ wanted).double()
        loudness = torch.zeros_like(sums)
        loudness[:, :N_MELS] = sums[:, :N_MELS].mean(-1, keepdim=True)
        return (torch.cholesky_solve(sums - loudness, close) + torch.cholesky_solve(loudness, loose)).float()

    return fitted


def solve(parts: list[Frames], ridge: float) -> Tensor:
    """One speaker's W, on the CPU.

    A regression gives each sound's average, which is duller than speech. So Y is widened by the variance that the fit
    has lost, as in the global variance method of statistical speech synthesis.
    """
    features, errors, mel, weight = (torch.cat(column, dim=1)[0].cpu() for column in zip(*parts, strict=True))
    fitted = regression(features, weight, ridge)
    weights = fitted(errors)
    made = mel + (features @ weights - errors)[:, :N_MELS]
    weights[:, :N_MELS] += fitted(_widening(made, mel, weight[:, 0] > 0.6 * weight.max()))
    return weights
