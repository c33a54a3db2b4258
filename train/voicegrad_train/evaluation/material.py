"""The recordings that reports are made from. A folder is looked for only when a report asks for it."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from pathlib import Path

import numpy as np

from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.support.errors import VoiceGradError

from ..data.places import Places
from ..data.speakers import find_speakers
from ..data.transcripts import read_transcripts

_REAL_CLIPS = 20  # of an offered voice


def shuffled(names: Iterable[str]) -> list[str]:
    """In the order of their hashes, which is the same on every machine and whatever other names there are."""
    return sorted(names, key=lambda name: hashlib.sha256(name.encode(errors="surrogateescape")).digest())


def evenly(groups: Mapping[str, Sequence[Path]]) -> list[tuple[str, Path]]:
    """Every file with its group's name, shuffled, with the groups taking turns.

    So the first N are an even choice, and are among the first N + 1: a shorter report shares a longer one's work.
    """
    turns = []
    for name in shuffled(groups):
        rank = {each: i for i, each in enumerate(shuffled(f"{name}/{file.name}" for file in groups[name]))}
        turns.append([(name, file) for file in sorted(groups[name], key=lambda file: rank[f"{name}/{file.name}"])])
    return [each for turn in zip_longest(*turns) for each in turn if each]


def _recordings(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise VoiceGradError(f"{folder} is not a folder.")
    if not (files := find_recordings(folder)):
        raise VoiceGradError(f"Found no recordings in {folder}.")
    return files


def _by_subfolder(folder: Path) -> dict[str, list[Path]]:
    """A subfolder is one speaker's. A file that is in none is taken for a speaker of its own."""
    found: dict[str, list[Path]] = {}
    for file in _recordings(folder):
        found.setdefault(file.relative_to(folder).parts[0], []).append(file)
    return found


@dataclass(frozen=True)
class Material:
    """The folders that the command's options name. `split` is "test" or "valid"."""

    corpus: Path | None = None
    sources: Path | None = None
    references: Path | None = None
    split: str = "test"

    def folder(self, name: str) -> Path:
        if self.corpus is None:
            raise VoiceGradError(f"It needs --corpus, with a folder {name}/.")
        return self.corpus / name

    def has(self, *names: str) -> bool:
        return self.corpus is not None and all((self.corpus / name).is_dir() for name in names)

    def speakers(self, name: str) -> dict[str, list[Path]]:
        return find_speakers(self.folder(name))

    @property
    def strangers_folder(self) -> Path:
        return self.sources or self.folder("unseen" if self.split == "test" else self.split)

    @cached_property
    def strangers(self) -> dict[str, list[Path]]:
        """The speech that is converted, by speaker."""
        return (_by_subfolder if self.sources else find_speakers)(self.strangers_folder)

    @property
    def people_folder(self) -> Path:
        if self.corpus is None and (own := self.references or self.sources):
            return own
        return self.folder(f"{self.split}-references")

    @cached_property
    def people(self) -> dict[str, list[Path]]:
        """Speakers with many clips each, shuffled: voices to learn, and people to tell apart."""
        found = (find_speakers if self.corpus else _by_subfolder)(self.people_folder)
        return {name: found[name] for name in shuffled(found)}

    @cached_property
    def places(self) -> Places:
        rooms, noises = (tuple(_recordings(self.folder(f"{self.split}-{kind}"))) for kind in ("rooms", "noise"))
        return Places(rooms, noises)

    @cached_property
    def music(self) -> list[Path]:
        return [file for _, file in evenly(_by_subfolder(self.folder(f"{self.split}-music")))]

    def real_clips(self, voice: str) -> list[Path]:
        """Some of an offered voice's own recordings, spread over all its sessions. There may be none."""
        folders = [self.corpus / name for name in ("voices", f"{self.split}-studio")] if self.corpus else []
        for folder in [self.references] if self.references else folders:
            if files := find_recordings(folder / voice):
                return [files[i] for i in np.unique(np.linspace(0, len(files) - 1, _REAL_CLIPS).round().astype(int))]
        return []

    def is_studio(self, voice: str) -> bool:
        return self.has(f"{self.split}-studio/{voice}")

    @cached_property
    def _texts(self) -> dict[Path, str]:
        folders = [folder for folder in (self.corpus, self.sources) if folder]
        return {file.resolve(): text for folder in folders for file, text in read_transcripts(folder).items()}

    def text(self, file: Path) -> str | None:
        return self._texts.get(file.resolve())
