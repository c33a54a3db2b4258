"""What the training loop needs from a stage."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import torch
from numpy.random import Generator
from torch import Tensor, nn

from voicegrad_hub.networks.models import Networks

from ..data.batches import TrainingData
from ..stages import Stage

Batch = TypeVar("Batch")


class Objective(ABC, Generic[Batch]):
    def __init__(self, networks: Networks, data: TrainingData, stage: Stage) -> None:
        self.networks, self.data, self.stage = networks, data, stage
        self.device = networks.device

    @abstractmethod
    def parts(self) -> dict[str, nn.Module]:
        """The modules that learn, by their names in a checkpoint."""

    @abstractmethod
    def draw(self, rng: Generator) -> Batch:
        """Read a batch. This runs ahead on another thread, so it uses neither the weights nor PyTorch's generator."""

    @abstractmethod
    def losses(self, batch: Batch, rng: Generator, step: int) -> dict[str, Tensor]:
        """The terms whose sum is minimised."""

    def imitate(self) -> None:
        """Start the live networks among the parts from their offline twins."""
        raise NotImplementedError

    def backward(self, losses: dict[str, Tensor]) -> None:
        """Discriminators and the other parts learn from one forward pass, each from their own losses."""
        ours, theirs = self.parts(), [loss for name, loss in losses.items() if name.endswith("_discriminator")]
        if theirs:
            torch.autograd.backward(theirs, inputs=list(ours.pop("discriminators").parameters()), retain_graph=True)
        total = torch.stack([loss for name, loss in losses.items() if not name.endswith("_discriminator")]).sum()
        total.backward(inputs=[each for part in ours.values() for each in part.parameters() if each.requires_grad])
