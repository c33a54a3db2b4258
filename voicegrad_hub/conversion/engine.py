"""The networks, made ready to run on one device."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..hub.whisper import load_content_encoder
from ..networks.bundle import Networks
from ..networks.config import Config
from ..networks.content import ContentEncoder
from ..networks.cpu_kernels import accelerate


class Engine:
    def __init__(self, config: Config, networks: Networks, precision: str, hifigan: torch.nn.Module | None) -> None:
        self.shape, self.precision, self.hifigan = config.architecture, precision, hifigan
        self.device = networks.pitch_range.device
        self.networks = accelerate(networks, precision)
        self._encoder: ContentEncoder | None = None
        self._loading = threading.Lock()

    def content(self, wave: Tensor) -> Tensor:
        """The encoder is downloaded and loaded when it is first needed."""
        with self._loading:
            if self._encoder is None:
                shape = self.shape
                encoder = load_content_encoder(
                    shape.content_model, shape.content_width, shape.content_layers, shape.detail_layer
                )
                self._encoder = accelerate(encoder.to(self.device), self.precision)
        return self._encoder(wave.to(self.device))

    @contextmanager
    def running(self) -> Iterator["Engine"]:
        """Every use of the networks goes inside this."""
        with torch.inference_mode():
            yield self
