"""What the score network learns from: crops with their content, and who speaks in each."""

from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch
from voicegrad_hub.networks.speakers import VOICE_WIDTH, Conditioning

from ..corpus.batches import Crop, TrainingData, speaker_weights, stack
from .corruption import in_a_room

_REFERENCE_CROPS, _REFERENCE_FRAMES = 2, 112
_VOICES_BY_REFERENCE = 0.1  # the voices are the cleanest speakers, so the reference encoder should know their like


class Speakers(NamedTuple):
    """Whose some crops are. Where the network has a reference encoder, a background speaker is known by ear alone."""

    crops: list[Crop]
    median_f0: Tensor  # in Hz: that of each crop's voice, or for a background speaker the crop's own
    heard: list[int]  # the rows whose code comes from a reference
    references: list[Tensor]  # those rows' mel, F0 and voicing

    @classmethod
    def of(cls, crops: list[Crop], networks: Networks, data: TrainingData, rng: Generator) -> "Speakers":
        known = networks.pitch_range[:, 0]
        medians = [
            known[crop.speaker] if crop.speaker < len(known) else crop.load(["f0"])[0].median().to(known.device)
            for crop in crops
        ]
        heard, rows = [], []
        for row, crop in enumerate(crops if networks.reference and data.background else []):
            if crop.speaker >= len(known) or rng.random() < _VOICES_BY_REFERENCE:
                parts = [data.reference(rng, crop, _REFERENCE_FRAMES) for _ in range(_REFERENCE_CROPS)]
                mel, *pitch = (x.flatten(0, 1) for x in stack([each.load(["mel", "f0", "voicing"]) for each in parts]))
                heard.append(row)
                rows.append([in_a_room(mel, rng) if rng.random() < 0.25 else mel, *pitch])
        return cls(crops, torch.stack(medians), heard, stack(rows, known.device))

    def voice(
        self, networks: Networks, sessions: bool = True, refined: bool = False, known: Tensor | float = 1.0
    ) -> Conditioning:
        """A conversion has it `refined`. `known`, (batch, 1), is 0 where the voice is withheld."""
        speakers, own = [crop.speaker for crop in self.crops], [crop.clip.session * sessions for crop in self.crops]
        blend = speaker_weights(networks.speakers, speakers, own)
        codes = blend.new_zeros(len(blend), VOICE_WIDTH)
        if self.heard and networks.reference:
            mel, *pitch = self.references
            blend[self.heard] = 0
            codes[self.heard] = networks.reference(networks.statistics.normalise(mel), Pitch(*pitch))
        return networks.speakers(blend * known, codes * known, refined)


class Examples(NamedTuple):
    """Each tensor is (batch, frames, ...)."""

    speakers: Speakers
    mel: Tensor
    f0: Tensor
    voicing: Tensor
    content: Tensor

    @classmethod
    def of(
        cls, crops: list[Crop], networks: Networks, data: TrainingData, rng: Generator, revoiced: float | None
    ) -> "Examples":
        """The content is of any view, or with the chance `revoiced` of a copy; for None, it is of the first view."""
        rows = []
        for crop in crops:
            if revoiced and crop.clip.revoiced and rng.random() < revoiced:
                copy = int(rng.integers(len(crop.clip.revoiced)))
                rows.append(crop.load(["mel", "f0", "voicing"]) + crop.load_revoiced(copy))
            else:
                view = 0 if revoiced is None else rng.integers(crop.clip.views)
                rows.append(crop.load(["mel", "f0", "voicing", f"content{view}"]))
        return cls(Speakers.of(crops, networks, data, rng), *stack(rows, networks.pitch_range.device))
