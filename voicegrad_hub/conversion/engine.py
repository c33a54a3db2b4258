"""The networks, made ready to run on one device."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from ..hub.voices import LearnedVoice
from ..hub.whisper import Whisper
from ..networks.config import Config
from ..networks.content import ContentEncoder
from ..networks.cpu import accelerate
from ..networks.models import LIVE, Networks, OurNetworks
from ..networks.voices import Voice, joined
from ..support.devices import computing_on

Module = TypeVar("Module", bound=nn.Module)
Made = TypeVar("Made")


def _in_float32(module: Module) -> Module:
    """Spectra, pitch and phase need float32, so after `.half()` or `.double()` a copy does the work."""
    tensors = (*module.parameters(), *module.buffers())
    if all(tensor.dtype == torch.float32 for tensor in tensors if tensor.is_floating_point()):
        return module
    return copy.deepcopy(module).float()


class Engine:
    def __init__(
        self,
        config: Config,
        networks: Networks,
        precision: str,
        hifigan: nn.Module | None,
        whisper: Whisper | None = None,
    ) -> None:
        self.config, self.shape, self.precision = config, config.architecture, precision
        self.device = networks.device
        self._whisper = whisper or Whisper(self.shape)
        self._live: dict[str, Any] = {}
        with computing_on(self.device):
            plain = self._plain = _in_float32(networks)
            self.networks = accelerate(plain, precision, [getattr(plain, name, None) for name in LIVE])
            self.hifigan = None if hifigan is None else _in_float32(hifigan)

    @cached_property
    def signature(self) -> str:
        return self._plain.signature()

    @property
    def ours(self) -> OurNetworks:
        """For what the paper's model cannot do, once `Capabilities` has allowed it."""
        assert isinstance(self.networks, OurNetworks)
        return self.networks

    def voice(self, shares: Mapping[int | LearnedVoice, float]) -> Voice:
        """A blend of offered voices, by their numbers, and others."""
        table = self.networks.voices.all
        parts = [
            table.rows([each]) if isinstance(each, int) else each.for_networks(self.networks, self.signature)
            for each in shares
        ]
        return parts[0] if len(parts) == 1 else joined(parts).blended(torch.tensor([list(shares.values())]))

    def trained_voices(self, by: Tensor) -> list[int]:
        """The voices that were not added later, or all if there are none, in the order of their values in `by`."""
        order = by.argsort().tolist()
        return [voice for voice in order if self.config.voices[voice].origin == "trained"] or order

    def on_cpu(self) -> "Engine":
        """For streams, whose steps are too small for a GPU."""
        return self if self.device.type == "cpu" else self._cpu_copy

    @cached_property
    def _cpu_copy(self) -> "Engine":
        return Engine(self.config, copy.deepcopy(self._plain).cpu(), self.precision, None, self._whisper)

    def for_streams(self, key: str, make: Callable[[OurNetworks], Made]) -> Made:
        """What `make` gives for the plain networks, made once for each key. This engine must be `on_cpu`."""
        if key not in self._live:
            self._live[key] = make(cast(OurNetworks, self._plain))
        return cast(Made, self._live[key])

    def encoder(self) -> ContentEncoder:
        """The content encoder, which is downloaded and loaded when it is first needed."""
        return self._whisper.encoder(self.device, self.precision)

    def content(self, wave: Tensor) -> Tensor:
        return self.encoder()(wave.to(self.device))

    @contextmanager
    def running(self) -> Iterator["Engine"]:
        """Every use of the networks goes inside this."""
        with computing_on(self.device), torch.inference_mode():
            yield self
