"""Features on disk, one file a recording. Memory holds only an index of them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from voicegrad_hub.audio.reading import read
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.support.errors import AudioError
from voicegrad_hub.support.files import replacing

from .features import Extractor, Treatment, full_levels, glottal_phase
from .places import Places

_FEATURES_VERSION = 2  # raise it when `Extractor` changes what it computes


@dataclass(frozen=True)
class Clip:
    """One recording's cached features."""

    file: Path
    frames: int
    views: int = 1
    source: str = ""  # a hash of the recording alone
    manner: str = "spoken"
    vocoded: bool = True  # whether the vocoder learns from it
    revoiced: "Clip | None" = None  # the content alone of a copy in another voice
    glottal: "Clip | None" = None  # the `wave` with its pulses upright, and their `phase`

    def load(self, names: list[str], start: int = 0, stop: int | None = None) -> list[Tensor]:
        with safe_open(self.file, "pt") as file:
            return [file.get_slice(name)[start:stop].to(torch.float32, copy=True) for name in names]


class FeatureCache:
    """Entries are named by a hash of the recording's bytes, so a changed file is a new entry and a moved one is not."""

    def __init__(
        self, folder: Path, encoder_id: str, load_encoder: Callable[[], ContentEncoder], places: Places | None = None
    ) -> None:
        self.folder, self.load_encoder, self.places = folder, load_encoder, places
        self._settings = f"{_FEATURES_VERSION} {encoder_id}" + (f" {places.digest}" if places else "")
        folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def extractor(self) -> Extractor:
        return Extractor(self.load_encoder(), self.places)

    def get(self, recording: Path, treatment: Treatment) -> Clip:
        """Raises AudioError for a recording that cannot be used."""

        def compute(rng: Generator) -> dict[str, Tensor]:
            wave = read(recording)
            try:
                return self.extractor(wave, treatment, rng)
            except AudioError as error:
                raise AudioError(f"Cannot use {recording}: {error}.") from error

        wanted = f"{(treatment.views, treatment.manner)} " + "altered " * (not treatment.own_view)
        clip = self._entry(recording, f"{self._settings} {wanted}", "f0", compute)
        return replace(clip, views=treatment.views, manner=treatment.manner)

    def with_glottal_phase(self, clip: Clip) -> Clip:
        """It takes long, and only the vocoder needs it."""
        if not (file := clip.file.with_stem(f"{clip.file.stem}-glottal")).exists():
            wave, f0, voicing = clip.load(["wave", "f0", "voicing"])
            phase, polarity = glottal_phase(wave.numpy().ravel(), f0.double().numpy(), (voicing > 0.5).numpy())
            tensors = {"wave": wave * polarity, "phase": torch.from_numpy(phase).view_as(wave)}
            with replacing(file) as partial:
                save_file({name: tensor.half() for name, tensor in tensors.items()}, partial)
        return replace(clip, glottal=Clip(file, clip.frames))

    def full_band(self, recording: Path) -> Clip:
        """Its `levels`, in the top band's frames."""
        return self._entry(recording, f"{_FEATURES_VERSION} ", "levels", lambda _: {"levels": full_levels(recording)})

    def _entry(
        self, recording: Path, settings: str, curve: str, compute: Callable[[Generator], dict[str, Tensor]]
    ) -> Clip:
        digest, plain = hashlib.sha256(settings.encode()), hashlib.sha256()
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
                frames = entry.get_slice(curve).get_shape()[0]
        except (OSError, SafetensorError):
            tensors = compute(np.random.default_rng(list(digest.digest())))
            with replacing(file) as partial:
                save_file(tensors, partial)
            frames = len(tensors[curve])
        return Clip(file, frames, source=plain.hexdigest())
