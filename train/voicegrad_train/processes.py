"""One process, or several that `torchrun` or `accelerate launch` started."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta

import torch
import torch.distributed as distributed
from torch import Tensor


@dataclass(frozen=True)
class Processes:
    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the process that writes files and messages."""
        return self.rank == 0

    def wait(self) -> None:
        if self.count > 1:
            distributed.barrier()

    def average(self, tensors: list[Tensor]) -> None:
        """Replace each tensor with its mean over the processes."""
        if self.count > 1:
            flat = torch.cat([tensor.flatten() for tensor in tensors])
            distributed.all_reduce(flat)
            for tensor, total in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
                tensor.copy_(total.view_as(tensor) / self.count)

    def share_out(self, function: Callable[[Tensor], Tensor], tensors: list[Tensor]) -> None:
        """Replace each tensor, which is the same in every process, with a function of it that only one computes."""
        for tensor in tensors[self.rank :: self.count]:
            tensor.copy_(function(tensor))
        if self.count > 1:
            for i, tensor in enumerate(tensors):
                distributed.broadcast(tensor, i % self.count)


@contextmanager
def join() -> Iterator[Processes]:
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Processes(device)
        return
    # The others wait while the slowest computes its share of the features.
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timedelta(hours=6))
    try:
        yield Processes(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
