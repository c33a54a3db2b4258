"""From a recipe's folders to cached features."""

import sys
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from voicegrad_hub.hub.whisper import load_content_encoder
from voicegrad_hub.networks.config import Architecture
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.support.devices import has_bfloat16
from voicegrad_hub.support.errors import AudioError, VoiceGradError

from ..processes import Processes
from ..recipe import Recipe
from .batches import TrainingData
from .cache import Clip, FeatureCache
from .speakers import find_speakers, session_of

_VALID_CLIPS = 16


def open_cache(folder: Path, shape: Architecture, device: torch.device) -> FeatureCache:
    def encoder() -> ContentEncoder:
        loaded = load_content_encoder(shape.content_model, shape.content_width, shape.content_layers)
        return loaded.to(device, torch.bfloat16 if has_bfloat16(device) else torch.float32)

    return FeatureCache(folder, f"{shape.content_model}:{shape.content_layers}", encoder)


def _chosen(recipe: Recipe, root: Path) -> dict[str, list[Path]]:
    found = find_speakers(root / recipe.data.voices, recipe.data.layout)
    for voice in recipe.voices:
        if voice.id not in found:
            raise VoiceGradError(f"The recipe's voice {voice.id!r} is not in the corpus, which has {', '.join(found)}.")
    return {voice.id: found[voice.id][voice.first - 1 : voice.last] for voice in recipe.voices} or found


def _other_sessions(recipe: Recipe, voices: dict[str, list[Path]]) -> dict[Path, int]:
    """A number for each file that is not from its voice's chosen session."""
    numbers: dict[tuple[str, str], int] = {}
    sessions = {}
    for voice in (voice for voice in recipe.voices if voice.session):
        if voice.session not in (known := sorted(set(map(session_of, voices[voice.id])))):
            raise VoiceGradError(f"The voice {voice.id!r} has no session {voice.session!r}, only {', '.join(known)}.")
        for file in voices[voice.id]:
            if session_of(file) != voice.session:
                sessions[file] = numbers.setdefault((voice.id, session_of(file)), len(numbers) + 1)
    return sessions


def _extract(cache: FeatureCache, jobs: list[tuple[Path, int]], processes: Processes) -> dict[tuple[Path, int], Clip]:
    """Each process computes a share, and then reads the others' from the cache."""
    clips = {}
    share = jobs[processes.rank :: processes.count]
    for part in (tqdm(share, "features", unit="clip", disable=not processes.leads), sorted(set(jobs) - set(share))):
        for job in part:
            try:
                clips[job] = cache.get(*job)
            except AudioError as error:
                if processes.leads:
                    tqdm.write(f"Skipped. {error}", file=sys.stderr)
        processes.wait()
    return clips


def prepare(recipe: Recipe, root: Path, cache: FeatureCache, processes: Processes) -> tuple[list[str], TrainingData]:
    """The voices' ids, and their data. Broken recordings are named and left out."""
    data, voices = recipe.data, _chosen(recipe, root)
    background = find_speakers(root / data.background, data.layout) if data.background else {}
    if data.valid:
        valid = find_speakers(root / data.valid, data.layout)
    else:
        valid = {name: [files.pop()] for name, files in list(voices.items())[:_VALID_CLIPS] if len(files) >= 10}
    valid = {name: valid.get(name, [])[: max(_VALID_CLIPS // len(voices), 1)] for name in voices}
    groups = [(voices, data.views), (background, data.background_views), (valid, 1)]
    jobs = [(file, views) for group, views in groups for files in group.values() for file in files]
    sessions = _other_sessions(recipe, voices)
    clips = {
        job: replace(clip, session=sessions.get(job[0], 0)) for job, clip in _extract(cache, jobs, processes).items()
    }
    own, others, held_out = (
        [[clips[file, views] for file in files if (file, views) in clips] for files in group.values()]
        for group, views in groups
    )
    if empty := [name for name, usable in zip(voices, own, strict=True) if not usable]:
        raise VoiceGradError(f"There is no usable recording of {', '.join(map(repr, empty))}.")
    watched = [(clip, speaker) for speaker, usable in enumerate(held_out) for clip in usable][:_VALID_CLIPS]
    if not watched and processes.leads:
        print(
            "There are too few recordings to hold any out, so validation uses one that is trained on.", file=sys.stderr
        )
    return list(voices), TrainingData(own, [usable for usable in others if usable], watched or [(own[0][0], 0)])
