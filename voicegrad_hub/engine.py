"""The networks, made ready to run on one device."""

import threading

import torch
from torch import Tensor

from .acceleration import accelerate
from .config import Config
from .content import ContentEncoder, load_content_encoder
from .networks import Networks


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
                encoder = load_content_encoder(shape.content_model, shape.content_width, shape.content_layers)
                self._encoder = accelerate(encoder.to(self.device), self.precision)
        return self._encoder(wave.to(self.device))
