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

from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.hub.whisper import load_content_encoder
from voicegrad_hub.networks.config import Architecture
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.cpu import accelerate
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
        return accelerate(loaded.to(device), "auto")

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
    chosen = {}
    for voice in recipe.voices:
        if (folder := spelt_as_in(voice.id, found)) not in found:
            raise VoiceGradError(f"The recipe's voice {voice.id!r} is not in the corpus, which has {', '.join(found)}.")
        if voice.session and voice.session not in (known := sorted(set(map(session_of, found[folder])))):
            raise VoiceGradError(f"The voice {voice.id!r} has no session {voice.session!r}, only {', '.join(known)}.")
        files = [file for file in found[folder] if voice.session in (None, session_of(file))]
        chosen[voice.id] = files[voice.first - 1 : voice.last]
    return chosen or found


def _background(recipe: Recipe, root: Path) -> list[tuple[list[Path], bool]]:
    """Each one's clips, and whether the vocoder learns from them. A session counts as a speaker of its own."""
    data, found = recipe.data, []
    for folders, patterns in (([data.background], ("*",)), (data.crowd, data.vocoded)):
        for name, files in _speakers(recipe, root, folders).items():
            vocoded, used = any(fnmatchcase(name, each) for each in patterns), files[: data.most_clips]
            for session in dict.fromkeys(map(session_of, used)) if len(files) >= data.fewest_clips else ():
                found.append(([file for file in used if session_of(file) == session], vocoded))
    return found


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


def with_glottal_phase(data: TrainingData, cache: FeatureCache, processes: Processes) -> TrainingData:
    """The clips that the vocoder learns from."""
    clips = [clip for clips in data.speakers for clip in clips if clip.vocoded]
    for clip in tqdm(clips[processes.rank :: processes.count], "pulses", disable=None if processes.leads else True):
        cache.with_glottal_phase(clip)
    processes.wait()
    return data.map(lambda clip: cache.with_glottal_phase(clip) if clip.vocoded else None)


def prepare(recipe: Recipe, root: Path, cache: FeatureCache, processes: Processes) -> tuple[list[str], TrainingData]:
    """The voices' ids, and their data. Broken recordings are named and left out."""
    data, voices = recipe.data, _chosen(recipe, root)
    if data.valid:
        valid = find_speakers(root / data.valid, data.layout)
    else:
        valid = {name: [files.pop()] for name, files in list(voices.items())[:_VALID_CLIPS] if len(files) >= 10}
    anyone = _background(recipe, root)
    if recipe.keep_voices and recipe.kinds <= {"vocoder", "adversarial", *FROM_WAVES}:
        anyone = [speaker for speaker in anyone if speaker[1]]  # no stage would read the others' features
    groups = [
        [_jobs(files, Treatment(data.views, data.own_view), data) for files in voices.values()],
        [_jobs(files, Treatment(data.background_views, data.own_view), data) for files, _ in anyone],
        [_jobs(valid.get(name, [])[: max(_VALID_CLIPS // len(voices), 1)], Treatment(1), Data()) for name in voices],
    ]
    wanted = _some([job for group in groups[:-1] for jobs in group for job in jobs], root, data)
    clips = _extract(cache.get, wanted + [job for jobs in groups[-1] for job in jobs], processes)
    own, background, held_out = ([[clips[job] for job in jobs if job in clips] for jobs in group] for group in groups)
    others = [
        [replace(clip, vocoded=vocoded) for clip in usable]
        for usable, (_, vocoded) in zip(background, anyone, strict=True)
        if spoken(usable)
    ]
    if empty := [name for name, usable in zip(voices, own, strict=True) if not spoken(usable)]:
        raise VoiceGradError(f"There is no usable recording of {', '.join(map(repr, empty))}.")
    watched = [(clip, speaker) for speaker, usable in enumerate(held_out) for clip in usable][:_VALID_CLIPS]
    if not watched and processes.leads:
        print(
            "There are too few recordings to hold any out, so validation uses one that is trained on.", file=sys.stderr
        )
    full_band = _full_band(recipe, root, cache, processes)
    return list(voices), TrainingData(own, others, watched or [(own[0][0], 0)], cache.places, full_band)
