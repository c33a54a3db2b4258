"""What the training loop needs from a stage."""

from abc import ABC, abstractmethod

import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.bundle import Networks

from ..corpus.batches import TrainingData
from ..recipe import Stage


class Objective(ABC):
    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        self.networks, self.data, self.stage = networks, data, stage

    @property
    def device(self) -> torch.device:
        return self.networks.pitch_range.device

    @abstractmethod
    def parts(self) -> dict[str, nn.Module]:
        """The modules that learn, by their names in a checkpoint."""

    @abstractmethod
    def losses(self, rng: Generator, step: int) -> dict[str, Tensor]:
        """Draw a batch, and return the terms whose sum is minimised."""

    def backward(self, losses: dict[str, Tensor]) -> None:
        torch.stack(list(losses.values())).sum().backward()
