"""Finding each speaker's recordings in a corpus."""

import re
import warnings
from collections.abc import Collection
from pathlib import Path

from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.support.errors import VoiceGradError, VoiceGradWarning

from ..recipe import Layout

_PUBLISHED = ("arctic", "vctk", "librispeech")
_ARCTIC = re.compile(r"cmu_us_(.+)_arctic")
_LIBRISPEECH = re.compile(r"(\d+)-(\d+)-\d+")
_VCTK = ("wav48", "wav48_silence_trimmed")
# Folders' names that say what they are: a group of speakers, or one speaker's session.
_GROUP = re.compile(
    r"(?i)wavs?|flac|audio|clips|recordings|speakers|voices|data|dataset|corpus|(train|test|dev|valid)([-_].+)?"
    r"|(fe)?males?|(wo)?men|dr\d"
)
_SESSION = re.compile(r"(?i)(session|day|take|chapter|part|week)[-_ ]?\d+|(19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d.*")


def _speaker(layout: str, folders: tuple[str, ...], stem: str) -> str | None:
    """Whose recording this is, or None if the layout doesn't count it. `folders` starts with the root's name."""
    if layout == "arctic":  # `orig` repeats `wav` with a laryngograph channel
        match = _ARCTIC.fullmatch(folders[-2]) if len(folders) > 1 and folders[-1] == "wav" else None
        return match[1] if match else None
    if layout == "vctk":  # mic2 repeats mic1
        return folders[-1] if len(folders) > 1 and folders[-2] in _VCTK and not stem.endswith("_mic2") else None
    match = _LIBRISPEECH.fullmatch(stem)
    return match[1] if match and folders[-2:] == match.groups() else None


def session_of(file: Path) -> str:
    """A LibriSpeech file's chapter; otherwise the name of its folder."""
    match = _LIBRISPEECH.fullmatch(file.stem)
    return match[2] if match else file.parent.name


def _listed(names: Collection[object]) -> str:
    return ", ".join(map(str, list(names)[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _warn(message: str) -> None:
    warnings.warn(message, VoiceGradWarning, stacklevel=3)


def _subfolders(folder: Path, files: list[Path]) -> dict[str, list[Path]]:
    """The files by the subfolder that they are under. The folder's own are under ""."""
    found: dict[str, list[Path]] = {}
    for file in files:
        first, *rest = file.relative_to(folder).parts
        found.setdefault(first if rest else "", []).append(file)
    return found


def _people(folder: Path, files: list[Path], nested: bool, known: Collection[str]) -> list[tuple[Path, list[Path]]]:
    """The speakers in a folder that may be one person's, with sessions in it, or a group's."""
    inner = _subfolders(folder, files)
    unexplained = [
        name
        for name, held in inner.items()
        if name and not _SESSION.fullmatch(name) and not (name.isdigit() and f"-{name}-" in held[0].stem)
    ]
    if nested and "" in inner:
        raise VoiceGradError(f'With the layout "nested", {inner[""][0]} must be in a speaker\'s folder.')
    if nested or folder.name not in known and _GROUP.fullmatch(folder.name) and unexplained and "" not in inner:
        if not nested and len(inner) > 1:
            _warn(
                f"The folders in {folder} ({_listed(inner)}) are taken for different speakers. "
                'If they are one person\'s sessions, set layout = "folders" under [data].'
            )
        return [person for name, held in inner.items() for person in _people(folder / name, held, False, known)]
    if folder.name not in known and len(unexplained) > 1:
        _warn(
            f"The folders in {folder} ({_listed(unexplained)}) are taken for sessions of one speaker, "
            f'{folder.name!r}. Under [data], set layout = "nested" if they are different speakers, '
            'or layout = "folders" if this is right.'
        )
    return [(folder, files)]


def _by_folder(root: Path, files: list[Path], layout: str, known: Collection[str]) -> dict[str, list[Path]]:
    top = _subfolders(root, files)
    if (loose := top.pop("", None)) and top:
        _warn(f"Left out {_listed([file.name for file in loose])} in {root}, which no speaker's folder holds.")
    if layout == "folders":
        return top
    speakers: dict[str, tuple[Path, list[Path]]] = {}
    for name, held in top.items():
        for folder, own in _people(root / name, held, layout == "nested", known):
            if (first := speakers.setdefault(folder.name, (folder, own))[0]) != folder:
                raise VoiceGradError(
                    f"Both {first} and {folder} would be the speaker {folder.name!r}. Join or rename them, "
                    "or point the recipe at one group."
                )
    return {name: own for name, (_, own) in speakers.items()}


def find_speakers(root: Path, layout: Layout = "auto", known: Collection[str] = ()) -> dict[str, list[Path]]:
    """Each speaker's recordings, both in the order of their names.

    `known` names folders that are surely one speaker's, whatever subfolders they have.
    """
    if not root.is_dir():
        raise VoiceGradError(f"The corpus folder {root} does not exist.")
    files, name = find_recordings(root), root.resolve().name
    for candidate in (each for each in _PUBLISHED if layout in ("auto", each)):
        speakers: dict[str, list[Path]] = {}
        for file in files:
            if speaker := _speaker(candidate, (name, *file.relative_to(root).parts[:-1]), file.stem):
                speakers.setdefault(speaker, []).append(file)
        # One LibriSpeech speaker among a user's own folders must not hide the others.
        if speakers and (
            candidate != "librispeech" or layout != "auto" or sum(map(len, speakers.values())) == len(files)
        ):
            return dict(sorted(speakers.items()))
    if layout not in _PUBLISHED and (speakers := _by_folder(root, files, layout, known)):
        return dict(sorted(speakers.items()))
    raise VoiceGradError(
        f"Found no speakers in {root}. It should hold a folder of recordings for each, "
        "or CMU ARCTIC, VCTK or LibriSpeech."
    )
