"""The top band's levels from those under 7 kHz, in full-band recordings heard through other throats and microphones."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.top_band import BANDS, HEARD

from ..corpus.batches import Pool, TrainingData
from ..recipe import Stage
from .base import Objective


class TopBandObjective(Objective[Tensor]):
    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        super().__init__(networks, data, stage)
        assert networks.top_band
        self.network, self.pool = networks.top_band, Pool([data.full_band])

    def parts(self) -> dict[str, nn.Module]:
        return {"top_band": self.network}

    def draw(self, rng: Generator) -> Tensor:
        return torch.stack([self._example(rng) for _ in range(self.stage.batch)]).to(self.device)

    def _example(self, rng: Generator) -> Tensor:
        """There are few such speakers, and the network must not know a microphone by its colour."""
        (levels,), bands = self.pool.draw(rng, self.stage.frames).load(["levels"]), np.arange(BANDS)
        origin = torch.from_numpy(bands * np.exp(rng.normal(0, 0.07))).float().clamp_max(BANDS - 1.001)
        levels = torch.lerp(levels[:, origin.long()], levels[:, origin.long() + 1], origin % 1)
        colour = np.interp(bands, [0, 2, 5, 10, 16, 22, HEARD], rng.normal(0, 0.4, 7) * [1, 1, 1, 1, 1, 0.8, 0.6])
        return levels + torch.from_numpy(colour).float()

    def losses(self, batch: Tensor, rng: Generator, step: int) -> dict[str, Tensor]:
        heard, top = batch.split([HEARD, BANDS - HEARD], dim=-1)
        known = top > heard.amax((1, 2), keepdim=True) - 10  # neither missing nor digital silence
        error = (self.network.levels(heard) - top.nan_to_num()) * known
        # Most of the band's energy is in a few hissing frames.
        weight = 1 + 2 * (heard[..., -8:].mean(-1) > heard[..., :8].mean(-1))[..., None]
        return {"levels": (error.abs() * weight).sum() / (known * weight).sum().clamp_min(1)}
