"""A recipe: the TOML file that says what to train, on what, and for how long."""

import os
import re
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, NonNegativeInt, PositiveInt

from voicegrad_hub.networks.config import Architecture, Dataset
from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.validation import adapter, decoded, parse, read_small

from .stages import AnyStage, Count, Share

_BACKSLASH = "between double quotes a backslash begins an escape, so write a Windows path with / or in single quotes"


def _with_slashes(path: str) -> str:
    if re.search(r"[\b\t\n\f\r]", path):  # "data\train" is valid TOML, with a tab in it
        raise ValueError(_BACKSLASH)
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]|\\\\", path):
        raise ValueError("this system has no such drive")
    return path.replace("\\", "/")


def _shapes(table: dict[str, Any]) -> dict[str, Any]:
    shape = adapter(Architecture).validate_python(table)
    return {key: getattr(shape, key) for key in table}


Folder = Annotated[str, AfterValidator(_with_slashes)]
Layout = Literal["auto", "folders", "nested", "arctic", "vctk", "librispeech"]


@dataclass(frozen=True)
class Data:
    """Folders are relative to the corpus's root."""

    voices: Folder = "."  # a subfolder for each voice that the checkpoint will offer
    more_voices: tuple[Folder, ...] = ()
    background: Folder | None = None  # background speakers, who are trained on but never offered
    crowd: tuple[Folder, ...] = ()  # more of them, too noisy for the vocoder to train on,
    vocoded: tuple[str, ...] = ()  # except those whose names match one of these patterns, such as "ls*"
    valid: Folder | None = None  # without it, the last clip of each voice with ten or more is held out
    rooms: Folder | None = None  # impulse responses; without them, reverberation is simulated
    noise: Folder | None = None  # recordings; without them, noise is simulated
    music: Folder | None = None  # instrumental pieces, for the separator and the stream
    full_band: Folder | None = None  # recordings at 22 kHz or more, for a top_band stage
    layout: Layout = "auto"
    views: Count = 8  # content features for each clip: its own, then those of augmented copies
    background_views: Count = 3
    share: Share = 1.0  # of the clips to use, at random; a short run gains more from steps than from clips
    fewest_clips: PositiveInt = 1  # a background speaker with fewer is left out
    most_clips: PositiveInt | None = None  # of a background speaker with more, only the first are used
    own_view: bool = True  # false: the first view has shifted pitch and formants too
    sung: Share = 0.0  # the share of the clips that are also resynthesised as a song
    whispered: Share = 0.0  # and as a whisper


@dataclass(frozen=True)
class VoiceChoice:
    """A speaker to train on, and which of their recordings, counted from 1 in the order of their names."""

    id: str
    description: str = ""
    first: PositiveInt = 1
    last: PositiveInt | None = None
    session: str | None = None  # only this subfolder or LibriSpeech chapter, since microphones average badly


@dataclass(frozen=True)
class Recipe:
    """The top level of the file."""

    stages: tuple[AnyStage, ...]
    seed: NonNegativeInt = 0
    start_from: Folder | None = None  # "bundled", a folder or a Hub id
    keep_voices: bool = False  # keep start_from's voices, in a recipe that only trains other networks
    precision: Literal["auto", "bfloat16", "float32"] = "auto"
    save_every: PositiveInt = 250  # steps
    validate_every: PositiveInt = 500
    license: str = "other"  # this and `datasets` go on the model card
    data: Data = field(default_factory=Data)
    model: Annotated[dict[str, Any], AfterValidator(_shapes)] = field(default_factory=dict)  # the rest are start_from's
    voices: tuple[VoiceChoice, ...] = ()  # none means every speaker
    datasets: tuple[Dataset, ...] = ()

    @property
    def kinds(self) -> set[str]:
        return {stage.kind for stage in self.stages}

    @property
    def mixes_in_music(self) -> bool:
        return any(getattr(stage, "music", 0) for stage in self.stages)

    def shortened(self, steps: int | None) -> "Recipe":
        """With no stage longer than `steps`."""
        stages = (replace(stage, steps=min(stage.steps, steps or stage.steps)) for stage in self.stages)
        return replace(self, stages=tuple(stages))


def find_recipe(given: Path) -> Path:
    """A file; or one of the paper's recipes, which are inside a wheel, and beside the package in a clone."""
    if given.is_file() or given.suffix or len(given.parts) != 1:
        return given
    folders = (parent / "recipes" for parent in Path(__file__).parents[:2])
    named = {file.stem: file for folder in folders for file in sorted(folder.glob("paper-*.toml"))}
    if given.name not in named:
        raise VoiceGradError(f"There is no recipe {given}. Give a TOML file, or one of: {', '.join(named)}.")
    return named[given.name]


def read_recipe(path: Path) -> Recipe:
    try:
        recipe = parse(Recipe, tomllib.loads(text := decoded(read_small(path))))
        _check(recipe)
    except OSError as error:
        raise VoiceGradError(f"Cannot read the recipe {path}: {error.strerror}.") from error
    except tomllib.TOMLDecodeError as error:
        hint = f"; {_BACKSLASH}" * ("\\" in text) + "; TOML needs straight quotes" * bool(re.search("= *[“‘]", text))
        raise VoiceGradError(f"In the recipe {path}: {error}{hint}.") from error
    except (ValueError, RecursionError) as error:
        raise VoiceGradError(f"In the recipe {path}: {error}.") from error
    return recipe


def stage_names(path: Path) -> list[str]:
    """Also of a recipe whose kinds of stage are gone. `read_recipe` tells of any fault."""
    try:
        return [str(stage["name"]) for stage in tomllib.loads(decoded(read_small(path)))["stages"]]
    except (OSError, ValueError, RecursionError, KeyError, TypeError):
        return []


def _check(recipe: Recipe) -> None:
    names = [stage.name for stage in recipe.stages]
    if not names or len(set(names)) < len(names) or not all(re.fullmatch(r"[a-z0-9_-]+", name) for name in names):
        raise VoiceGradError("there must be stages, each with its own name of a-z, 0-9, - and _")
    if len({voice.id for voice in recipe.voices}) < len(recipe.voices):
        raise VoiceGradError("a voice is listed twice")
    if recipe.keep_voices and not recipe.start_from:
        raise VoiceGradError("keep_voices needs a start_from")
