"""Finding each speaker's recordings in a corpus."""

import re
from pathlib import Path

from voicegrad_hub.audio.reading import find_recordings
from voicegrad_hub.support.errors import VoiceGradError

from ..recipe import Layout

_ARCTIC = re.compile(r"cmu_us_(.+)_arctic")
_LIBRISPEECH = re.compile(r"(\d+)-(\d+)-\d+")
_VCTK = ("wav48", "wav48_silence_trimmed")


def _speaker(layout: Layout, folders: tuple[str, ...], stem: str) -> str | None:
    """Whose recording this is, or None if the layout doesn't count it. `folders` starts with the root's name."""
    if layout == "arctic":  # `orig` repeats `wav` with a laryngograph channel
        match = _ARCTIC.fullmatch(folders[-2]) if len(folders) > 1 and folders[-1] == "wav" else None
        return match[1] if match else None
    if layout == "vctk":  # mic2 repeats mic1
        return folders[-1] if len(folders) > 1 and folders[-2] in _VCTK and not stem.endswith("_mic2") else None
    if layout == "librispeech":
        match = _LIBRISPEECH.fullmatch(stem)
        return match[1] if match and folders[-2:] == match.groups() else None
    return folders[1] if len(folders) > 1 else None


def session_of(file: Path) -> str:
    """A LibriSpeech file's chapter; otherwise the name of its folder."""
    match = _LIBRISPEECH.fullmatch(file.stem)
    return match[2] if match else file.parent.name


def find_speakers(root: Path, layout: Layout = "auto") -> dict[str, list[Path]]:
    """Each speaker's recordings, both in the order of their names."""
    if not root.is_dir():
        raise VoiceGradError(f"The corpus folder {root} does not exist.")
    files, name = find_recordings(root), root.resolve().name
    candidates: list[Layout] = ["arctic", "vctk", "librispeech", "folders"] if layout == "auto" else [layout]
    for candidate in candidates:
        speakers: dict[str, list[Path]] = {}
        for file in files:
            if speaker := _speaker(candidate, (name, *file.relative_to(root).parts[:-1]), file.stem):
                speakers.setdefault(speaker, []).append(file)
        # One LibriSpeech speaker among a user's own folders must not hide the others.
        if speakers and (
            candidate != "librispeech" or layout != "auto" or sum(map(len, speakers.values())) == len(files)
        ):
            return dict(sorted(speakers.items()))
    raise VoiceGradError(
        f"Found no speakers in {root}. It should hold a folder of recordings for each, "
        "or CMU ARCTIC, VCTK or LibriSpeech."
    )
