"""From a recipe's folders to cached features."""

import os
import random
import sys
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TypeVar

import torch
from tqdm import tqdm

from voicegrad_hub.audio.folders import find_recordings
from voicegrad_hub.hub.whisper import load_content_encoder
from voicegrad_hub.networks.config import Architecture
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.cpu import accelerate
from voicegrad_hub.support.devices import has_bfloat16
from voicegrad_hub.support.errors import AudioError, VoiceGradError
from voicegrad_hub.support.text import spelt_as_in

from ..processes import Processes
from ..recipe import Data, Recipe
from ..stages import FROM_WAVES
from .batches import TrainingData, spoken
from .cache import Clip, FeatureCache
from .features import Treatment
from .places import Places
from .speakers import find_speakers, session_of

_VALID_CLIPS = 16

Job = TypeVar("Job", tuple[Path], tuple[Path, Treatment])


def open_cache(folder: Path, shape: Architecture, device: torch.device, places: Places | None = None) -> FeatureCache:
    def encoder() -> ContentEncoder:
        loaded = load_content_encoder(
            shape.content_model, shape.content_width, shape.content_layers, shape.detail_layer
        )
        return loaded.to(device, torch.bfloat16) if has_bfloat16(device) else accelerate(loaded.to(device), "float32")

    name = f"{shape.content_model}:{shape.content_layers}" + f":{shape.detail_layer}" * bool(shape.detail_layer)
    return FeatureCache(folder, name, encoder, places)


def _speakers(recipe: Recipe, root: Path, folders: Iterable[str | None]) -> dict[str, list[Path]]:
    """Folders of one name are one speaker."""
    found: dict[str, list[Path]] = {}
    with_sessions = [voice.id for voice in recipe.voices if voice.session]
    for folder in filter(None, folders):
        for name, files in find_speakers(root / folder, recipe.data.layout, with_sessions).items():
            found.setdefault(name, []).extend(files)
    return found


def _chosen(recipe: Recipe, root: Path) -> dict[str, list[Path]]:
    found = _speakers(recipe, root, [recipe.data.voices, *recipe.data.more_voices])
    for voice in recipe.voices:
        if (folder := spelt_as_in(voice.id, found)) not in found:
            raise VoiceGradError(f"The recipe's voice {voice.id!r} is not in the corpus, which has {', '.join(found)}.")
        found[voice.id] = found[folder]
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


def own_recordings(recipe: Recipe, root: Path) -> list[list[Path]]:
    """Each voice's, from the session whose sound it has."""
    voices = _chosen(recipe, root)
    others = _other_sessions(recipe, voices)
    return [[file for file in files if file not in others] or files for files in voices.values()]


def _extract(get: Callable[..., Clip], jobs: Sequence[Job], processes: Processes) -> dict[Job, Clip]:
    """Each process computes a share, and then reads the others' from the cache."""
    clips = {}
    share = jobs[processes.rank :: processes.count]
    bar = tqdm(share, "features", unit="clip", disable=None if processes.leads else True)
    for part in (bar, sorted(set(jobs) - set(share))):
        for job in part:
            try:
                clips[job] = get(*job)
            except AudioError as error:
                if processes.leads:
                    tqdm.write(f"Skipped. {error}", file=sys.stderr)
        processes.wait()
    return clips


def _jobs(files: list[Path], treatment: Treatment, data: Data) -> list[tuple[Path, Treatment]]:
    """A file's name decides whether it is sung or whispered too, so adding files changes no other's."""
    jobs = []
    for file in files:
        draw = zlib.crc32(os.fsencode(file.name)) / 2**32
        jobs.append((file, treatment))
        if draw < data.sung:
            jobs.append((file, treatment._replace(views=1, manner="sung")))
        if draw > 1 - data.whispered:
            jobs.append((file, treatment._replace(views=1, manner="whispered")))
    return jobs


def _some(jobs: list[tuple[Path, Treatment]], root: Path, data: Data) -> list[tuple[Path, Treatment]]:
    """A larger `data.share` keeps all that a smaller one had."""
    folders = [root / name for name in (data.voices, *data.more_voices, data.background, *data.crowd) if name]
    jobs = sorted(jobs, key=lambda job: ([folder in job[0].parents for folder in folders].index(True), job[0]))
    random.Random(0).shuffle(jobs)
    return jobs[: round(data.share * len(jobs))]


def _full_band(recipe: Recipe, root: Path, cache: FeatureCache, processes: Processes) -> list[Clip]:
    if not (folder := recipe.data.full_band):
        return []
    if not (clips := _extract(cache.full_band, [(file,) for file in find_recordings(root / folder)], processes)):
        raise VoiceGradError(f"There is no recording with a top band in {root / folder}.")
    return [clips[job] for job in sorted(clips)]


def with_plain_content(
    data: TrainingData, cache: FeatureCache, processes: Processes, wanted: Callable[[Clip], bool] = lambda clip: True
) -> TrainingData:
    clips = [clip for clips in data.voices + data.background for clip in clips if wanted(clip)]
    for clip in tqdm(clips[processes.rank :: processes.count], "content", disable=None if processes.leads else True):
        cache.with_plain(clip)
    processes.wait()
    voices, background = (
        [[cache.with_plain(clip) if wanted(clip) else clip for clip in clips] for clips in group]
        for group in (data.voices, data.background)
    )
    return replace(data, voices=voices, background=background)


def prepare(recipe: Recipe, root: Path, cache: FeatureCache, processes: Processes) -> tuple[list[str], TrainingData]:
    """The voices' ids, and their data. Broken recordings are named and left out."""
    data, voices = recipe.data, _chosen(recipe, root)
    if data.valid:
        valid = find_speakers(root / data.valid, data.layout)
    else:
        valid = {name: [files.pop()] for name, files in list(voices.items())[:_VALID_CLIPS] if len(files) >= 10}
    other = Treatment(data.background_views, data.own_view)
    anyone = _speakers(recipe, root, data.crowd)
    vocoded = [anyone.pop(name) for name in list(anyone) if any(fnmatchcase(name, each) for each in data.vocoded)]
    if all(stage.kind in ("vocoder", "adversarial", *FROM_WAVES) for stage in recipe.stages) and recipe.keep_voices:
        anyone = {}  # no stage would read their features
    groups = [
        [_jobs(files, Treatment(data.views, data.own_view), data) for files in voices.values()],
        [_jobs(files, other, data) for files in [*_speakers(recipe, root, [data.background]).values(), *vocoded]],
        [_jobs(files, other._replace(crowd=True), data) for files in anyone.values()],
        [_jobs(valid.get(name, [])[: max(_VALID_CLIPS // len(voices), 1)], Treatment(1), Data()) for name in voices],
    ]
    sessions = _other_sessions(recipe, voices)
    wanted = _some([job for group in groups[:-1] for jobs in group for job in jobs], root, data)
    clips = _extract(cache.get, wanted + [job for jobs in groups[-1] for job in jobs], processes)
    own, background, crowd, held_out = (
        [[replace(clips[job], session=sessions.get(job[0], 0)) for job in jobs if job in clips] for jobs in group]
        for group in groups
    )
    if empty := [name for name, usable in zip(voices, own, strict=True) if not spoken(usable)]:
        raise VoiceGradError(f"There is no usable recording of {', '.join(map(repr, empty))}.")
    watched = [(clip, speaker) for speaker, usable in enumerate(held_out) for clip in usable][:_VALID_CLIPS]
    if not watched and processes.leads:
        print(
            "There are too few recordings to hold any out, so validation uses one that is trained on.", file=sys.stderr
        )
    others, full_band = list(filter(None, background + crowd)), _full_band(recipe, root, cache, processes)
    return list(voices), TrainingData(own, others, watched or [(own[0][0], 0)], cache.places, full_band)
