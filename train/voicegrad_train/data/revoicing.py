"""Content features of clips as other voices would say them, made by the model itself.

A clip's own features, however degraded, still tell how its speaker colours a vowel and shapes a melody. A network
that reads that from them carries the source's habits into a conversion. From these it can read only the words.
"""

import zlib
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from safetensors.torch import save_file
from torch import Tensor, nn
from tqdm import tqdm

from voicegrad_hub.audio.pieces import split
from voicegrad_hub.conversion.voices import spoken
from voicegrad_hub.hub.checkpoint import fingerprint
from voicegrad_hub.networks.cpu import accelerate
from voicegrad_hub.networks.models import OurNetworks
from voicegrad_hub.networks.pitch import Pitch
from voicegrad_hub.support.files import replacing

from ..processes import Processes
from . import augment
from .batches import TrainingData
from .cache import Clip, FeatureCache
from .features import Extractor

_DEGRADED = 0.35  # the share of the copies that are heard in a poor place


@torch.no_grad()
def revoice(clip: Clip, networks: OurNetworks, others: list[int], extractor: Extractor, rng: Generator) -> Tensor:
    """Each piece is said in a blend of two of the voices `others`, with a little less or more melody."""
    heard = []
    for piece in split(clip.frames):
        rows = clip.load(["content0", "f0", "voicing"], piece.first, piece.last)
        content, f0, voicing = (tensor[None].to(networks.device) for tensor in rows)
        pair, share = networks.voices.all.rows(rng.choice(others, 2).tolist()), rng.uniform(0, 0.5)
        voice = pair.blended(torch.tensor([[1 - share, share]]))
        f0 = voice.pitch_range[0, 0] * np.exp(rng.normal(0, 0.1)) * (f0 / f0.median()) ** rng.uniform(0.4, 1.1)
        wave = spoken(networks, voice, content, Pitch(f0.clamp(60, 600), voicing), clip.manner).cpu().numpy()
        if rng.random() < 0.5:
            wave = augment.equalise(augment.move_formants(wave, rng), rng)
        heard.append(extractor.overheard(wave, float(np.exp(rng.uniform(-0.1, 0.1))), _DEGRADED, rng))
    return torch.cat(heard)


def with_revoiced(
    data: TrainingData, networks: OurNetworks, own: list[int | None], cache: FeatureCache, processes: Processes
) -> TrainingData:
    """The same data, with a copy of every clip. They are cached under the weights that made them.

    `own` has the number that each of the data's voices has in these networks, if it is one of theirs.
    """
    weights = fingerprint(nn.ModuleList([networks.acoustic, networks.voices, networks.vocoder]))[:16]
    data = data.map(
        lambda clip: replace(clip, revoiced=Clip(clip.file.with_stem(f"{clip.file.stem}-{weights}"), clip.frames))
    )
    jobs = [(clip, speaker) for speaker, clips in enumerate(data.speakers) for clip in clips]
    networks, everyone = accelerate(networks, "auto"), range(len(networks.voices.code))
    for clip, speaker in tqdm(
        jobs[processes.rank :: processes.count], "revoicing", unit="clip", disable=None if processes.leads else True
    ):
        if clip.revoiced and not clip.revoiced.file.exists():
            rng = np.random.default_rng(zlib.crc32(clip.file.name.encode()))
            torch.manual_seed(int(rng.integers(2**63)))
            others = [voice for voice in everyone if voice not in own[speaker : speaker + 1]] or [0]
            with replacing(clip.revoiced.file) as partial:
                save_file({"content0": revoice(clip, networks, others, cache.extractor, rng).half()}, partial)
    processes.wait()
    return data
