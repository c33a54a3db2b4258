"""Features on disk, one file a recording. Memory holds only an index of them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from voicegrad_hub.audio.reading import read
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.support.errors import AudioError
from voicegrad_hub.support.files import replacing

from .features import Extractor

_FEATURES_VERSION = 1  # raise it when `Extractor` changes what it computes


@dataclass(frozen=True)
class Clip:
    """One recording's cached features."""

    file: Path
    frames: int
    views: int
    source: str = ""  # a hash of the recording alone
    session: int = 0  # counted from 1 over all the voices' other sessions; 0 is a voice's own
    revoiced: tuple["Clip", ...] = ()  # the content alone of copies in other voices

    def load(self, names: list[str], start: int = 0, stop: int | None = None) -> list[Tensor]:
        with safe_open(self.file, "pt") as file:
            return [file.get_slice(name)[start:stop].to(torch.float32, copy=True) for name in names]


class FeatureCache:
    """Entries are named by a hash of the recording's bytes, so a changed file is a new entry and a moved one is not."""

    def __init__(self, folder: Path, encoder_id: str, load_encoder: Callable[[], ContentEncoder]) -> None:
        self.folder, self.encoder_id, self.load_encoder = folder, encoder_id, load_encoder
        folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def extractor(self) -> Extractor:
        return Extractor(self.load_encoder())

    def get(self, recording: Path, views: int) -> Clip:
        """Raises AudioError for a recording that cannot be used."""
        digest = hashlib.sha256(f"{_FEATURES_VERSION} {self.encoder_id} {views} ".encode())
        plain = hashlib.sha256()
        try:
            with recording.open("rb") as source:
                while block := source.read(1 << 20):
                    digest.update(block)
                    plain.update(block)
        except OSError as error:
            raise AudioError(f"Cannot read {recording}: {error.strerror}.") from error
        file = self.folder / f"{digest.hexdigest()[:32]}.safetensors"
        try:
            with safe_open(file, "pt") as entry:
                return Clip(file, entry.get_slice("f0").get_shape()[0], views, plain.hexdigest())
        except (OSError, SafetensorError):
            pass
        wave = read(recording)
        try:
            tensors = self.extractor(wave, views, np.random.default_rng(list(digest.digest())))
        except AudioError as error:
            raise AudioError(f"Cannot use {recording}: {error}.") from error
        with replacing(file) as partial:
            save_file(tensors, partial)
        return Clip(file, len(tensors["f0"]), views, plain.hexdigest())
