"""Each voice's own linear correction to the encoder, in closed form, as a voice from a clip gets one."""

import numpy as np
import torch

from voicegrad_hub.conversion.adaptation.readout import AdaptationSet, best_readout
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.pitch import Pitch, pitch_input

from ..corpus.batches import Crop, Pool, TrainingData, speaker_weights, spoken, stack

_CROPS, _FRAMES = 80, 128
_RIDGE = 150.0  # in frames


def _load(crop: Crop) -> list[torch.Tensor]:
    content = crop.load_revoiced() if crop.clip.revoiced else crop.load(["content0"])
    return crop.load(["mel", "f0", "voicing"]) + content


@torch.no_grad()
def fit_readouts(networks: Networks, data: TrainingData) -> None:
    table, rng = networks.speakers, np.random.default_rng(0)
    assert table.refinements is not None
    for speaker, clips in enumerate(data.voices):
        pool = Pool([[clip for clip in spoken(clips) if not clip.session] or clips])
        crops = stack([_load(pool.draw(rng, _FRAMES)) for _ in range(_CROPS)], table.voices.device)
        mel, f0, voicing, content = (part.flatten(0, 1) for part in crops)
        pitch = pitch_input(Pitch(f0[None], voicing[None]))[0]
        examples = AdaptationSet(networks.acoustic.inlets(content, pitch), pitch, networks.statistics.normalise(mel))
        voice = table(speaker_weights(table, [speaker], [0]), refined=False)
        (readout,) = best_readout(networks.acoustic, voice, examples, _RIDGE)
        table.refinements[speaker, table.refinement_sizes[0] : -1] = readout
