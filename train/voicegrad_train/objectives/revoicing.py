"""Content features of clips as other speakers would say them, made by the model itself.

A clip's own features, however degraded, still tell how its speaker colours a vowel and shapes a melody. A network
that reads that from them carries the source's habits into a conversion. From these it can read only the words.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from safetensors.torch import save_file
from torch import Tensor
from tqdm import tqdm

from voicegrad_hub.audio.mel import Samples
from voicegrad_hub.audio.pieces import split
from voicegrad_hub.audio.speech_level import standardise
from voicegrad_hub.conversion.postfilter import postfilter
from voicegrad_hub.hub.checkpoint import fingerprint
from voicegrad_hub.networks.bundle import LIVE, Networks
from voicegrad_hub.networks.cpu import accelerate
from voicegrad_hub.networks.pitch import F0_MAX, F0_MIN, Pitch, pitch_input
from voicegrad_hub.networks.speakers import Conditioning
from voicegrad_hub.support.files import replacing

from ..corpus.batches import Crop, TrainingData, speaker_weights, spoken, stack
from ..corpus.cache import Clip, FeatureCache
from ..corpus.features import Extractor
from ..corpus.preparation import with_plain_content
from ..processes import Processes
from ..stages import AcousticStage
from .corruption import wander
from .examples import Speakers


def _with_copies(
    data: TrainingData,
    networks: Networks,
    count: Callable[[Clip, int], int],
    make: Callable[[Crop, TrainingData, Networks, Extractor, Generator], Tensor],
    cache: FeatureCache,
    processes: Processes,
    label: str = "",
) -> TrainingData:
    """`count` copies of each spoken clip, by its speaker's number. They are cached under the weights that made them."""
    weights = fingerprint(networks, without=LIVE)[:16] + label

    def with_copies(clip: Clip, speaker: int) -> Clip:
        copies = range(count(clip, speaker) * (clip.manner == "spoken"))
        files = (cache.folder / f"{clip.file.stem}-{weights}-{speaker}-{copy}.safetensors" for copy in copies)
        return replace(clip, revoiced=tuple(Clip(file, clip.frames, 1) for file in files))

    everyone = [[with_copies(clip, i) for clip in clips] for i, clips in enumerate(data.voices + data.background)]
    data = replace(data, voices=everyone[: len(data.voices)], background=everyone[len(data.voices) :])
    copied = [(clip, speaker) for speaker, clips in enumerate(everyone) for clip in clips if clip.revoiced]
    share, networks = copied[processes.rank :: processes.count], accelerate(networks, "auto")
    for clip, speaker in tqdm(share, "revoicing", unit="clip", disable=None if processes.leads else True):
        for copy in clip.revoiced:
            if not copy.file.exists():
                rng = np.random.default_rng(zlib.crc32(copy.file.name.encode()))
                torch.manual_seed(int(rng.integers(2**63)))
                content = make(Crop(clip, speaker, 0, clip.frames), data, networks, cache.extractor, rng)
                with replacing(copy.file) as partial:
                    save_file({"content0": content.half()}, partial)
    processes.wait()
    return data


def with_revoiced(
    data: TrainingData, networks: Networks, stage: AcousticStage, cache: FeatureCache, processes: Processes
) -> TrainingData:
    """The same data, with the stage's copies, which are in anyone's voice and are often heard in a poor place."""

    def count(clip: Clip, speaker: int) -> int:
        chosen = zlib.crc32(clip.file.name.encode()) / 2**32 < stage.revoiced_background
        return stage.revoiced_copies if speaker < len(data.voices) else chosen

    return _with_copies(data, networks, count, _revoice, cache, processes)


def with_clean_copies(
    data: TrainingData, networks: Networks, cache: FeatureCache, processes: Processes
) -> TrainingData:
    """The same data, with one clip of each background speaker as it is, and copied into an offered voice."""
    chosen = {clip.file for clips in data.background for clip in spoken(clips)[:1]}
    data = with_plain_content(data, cache, processes, lambda clip: clip.file in chosen)
    return _with_copies(data, networks, lambda clip, _: clip.file in chosen, _clean_copy, cache, processes, "-clean")


def _said(networks: Networks, voice: Conditioning, content: Tensor, pitch: Pitch) -> Samples:
    centre = networks.acoustic(voice, content, pitch_input(pitch)).mel
    return networks.vocoder(postfilter(networks.statistics.restore(centre[0]))[None], pitch.f0)[0].cpu().numpy()


@torch.no_grad()
def _clean_copy(whole: Crop, data: TrainingData, networks: Networks, extractor: Extractor, rng: Generator) -> Tensor:
    device, other, heard = networks.pitch_range.device, int(rng.integers(len(data.voices))), []
    voice = networks.speakers(speaker_weights(networks.speakers, [other], [0]))
    for piece in split(whole.frames):
        crop = whole._replace(start=piece.first, frames=piece.last - piece.first)
        content, f0, voicing = stack([crop.load_plain() + crop.load(["f0", "voicing"])], device)
        f0 = (f0 * networks.pitch_range[other, 0] / f0.median()).clamp(F0_MIN, F0_MAX)
        heard.append(extractor.plain(standardise(_said(networks, voice, content, Pitch(f0, voicing)))))
    return torch.cat(heard)


@torch.no_grad()
def _revoice(whole: Crop, data: TrainingData, networks: Networks, extractor: Extractor, rng: Generator) -> Tensor:
    device, heard = networks.pitch_range.device, []
    for piece in split(whole.frames):
        candidates = [data.draw(rng, 256, 0.5) for _ in range(4)]
        other = next(
            (each for each in candidates if each.speaker != whole.speaker and each.clip.manner == "spoken"),
            candidates[0],
        )
        content, f0, voicing, own_wave = (
            tensor[None].to(device)
            for tensor in whole.clip.load(["content0", "f0", "voicing", "wave"], piece.first, piece.last)
        )
        if whole.clip.crowd:  # its views may be from a poor place, and the copy would lose words
            content = extractor.encoder(own_wave.flatten()[:-1])[None]
        speakers = Speakers.of([whole, other], networks, data, rng)
        own, theirs = speakers.median_f0
        f0 = (theirs * (f0 / own) ** rng.uniform(0.2, 1.2) * wander(f0, 0.1).exp()).clamp(F0_MIN, F0_MAX)
        wave = _said(networks, speakers.voice(networks).rows([1]), content, Pitch(f0, voicing))
        heard.append(extractor.overheard(wave, float(np.exp(rng.uniform(-0.1, 0.1))), 0.5, rng))
    return torch.cat(heard)
