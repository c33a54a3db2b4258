"""The top band's levels from those under 7 kHz, in full-band recordings heard through other throats and microphones."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.models import Networks, OurNetworks
from voicegrad_hub.networks.top_band import BANDS, HEARD

from ..data.batches import Pool, TrainingData
from ..stages import Stage
from .base import Objective

_SHORTFALL = 0.25
_HISS, _LIFT = -0.45, 0.75  # the top band's least share of a hiss, and the most that it is raised; log10 power


def _brightened(levels: Tensor) -> Tensor:
    """Some voices' s peaks as low as others' sh, and would stay as dull as one. So every dull hiss is raised."""
    energy = (10**levels).nan_to_num()
    low, high, top = (
        energy[:, first:last].sum(-1, keepdim=True) + 1e-30 for first, last in ((0, 12), (12, 28), (32, 64))
    )
    lift = (_HISS - (top / high).log10()).clamp(0, _LIFT) * (1 + (high / low).log10()).clamp(0, 1)
    return levels + lift * ((torch.arange(BANDS) - HEARD) / 6).clamp(0, 1)


class TopBandObjective(Objective[Tensor]):
    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data, stage)
        assert networks.top_band
        self.network, self.pool = networks.top_band, Pool([data.full_band])
        self.live = networks.live_top_band if isinstance(networks, OurNetworks) else None

    def parts(self) -> dict[str, nn.Module]:
        return {"top_band": self.network, **({"live_top_band": self.live} if self.live else {})}

    def draw(self, rng: Generator) -> Tensor:
        return torch.stack([self._example(rng) for _ in range(self.stage.batch)]).to(self.device)

    def _example(self, rng: Generator) -> Tensor:
        """There are few such speakers, and the network must not know a microphone by its colour."""
        (levels,), bands = self.pool.draw(rng, self.stage.frames).load(["levels"]), np.arange(BANDS)
        origin = torch.from_numpy(bands * np.exp(rng.normal(0, 0.07))).float().clamp_max(BANDS - 1.001)
        levels = torch.lerp(levels[:, origin.long()], levels[:, origin.long() + 1], origin % 1)
        gains = rng.normal(0, 0.4, 7) * [1, 1, 1, 1, 1, 0.8, 0.6]
        gains[-3:] -= rng.uniform(0, 1) ** 3 * np.array([0.5, 1.4, 2])
        # A dull microphone's top band is wanted as a studio would have had it, but without a step at the seam.
        colour = np.interp(bands, [0, 2, 5, 10, 16, 22, HEARD, HEARD + 3, HEARD + 12], [*gains, 0.8 * gains[-1], 0])
        return _brightened(levels + torch.from_numpy(colour).float())

    def losses(self, batch: Tensor, rng: Generator, step: int) -> dict[str, Tensor]:
        heard, top = batch.split([HEARD, BANDS - HEARD], dim=-1)
        known = top > heard.amax((1, 2), keepdim=True) - 10  # neither missing nor digital silence
        # Most of the band's energy is in a few hissing frames.
        weight = known * (1 + 2 * (heard[..., -8:].mean(-1) > heard[..., :8].mean(-1))[..., None])
        guesses = {"levels": self.network.levels(heard)}
        if self.live:
            guesses["live_levels"] = self.live.levels(heard, {})
        errors = {name: guess - top.nan_to_num() for name, guess in guesses.items()}
        # The median of a level lies under its mean power, so too little costs more than too much.
        return {
            name: (torch.maximum(-(1 + _SHORTFALL) * error, (1 - _SHORTFALL) * error) * weight).sum()
            / weight.sum().clamp_min(1)
            for name, error in errors.items()
        }
