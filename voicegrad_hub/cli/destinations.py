"""Deciding where each of `voicegrad convert`'s inputs goes."""

import os
import unicodedata
from pathlib import Path

from ..audio.reading import SUFFIXES, find_recordings
from ..audio.writing import check_format
from ..support.errors import AudioError


def _identity(path: Path) -> object:
    """Equal for two names of one file, whether through links or a file system that ignores case."""
    real = os.path.realpath(path)
    try:
        status = os.stat(real)
    except OSError:
        return real
    return status.st_dev, status.st_ino


def _inputs(names: list[Path], output: Path) -> list[tuple[Path, Path]]:
    """Each recording, once, with its place under an output folder."""
    found: dict[str, tuple[Path, Path]] = {}
    for name in names:
        files = [(name, Path(name.name))]
        if name.is_dir():
            files = [(file, file.relative_to(name)) for file in find_recordings(name)]
            if name.resolve() in output.resolve().parents:  # an earlier run's results are not inputs
                files = [(file, place) for file, place in files if output.resolve() not in file.resolve().parents]
        for file, place in files or [(name, Path(name.name))]:  # an empty folder is reported like a bad file
            found.setdefault(os.path.realpath(file), (file, place))
    return list(found.values())


def plan(names: list[Path], output: str, suffix: str | None) -> list[tuple[Path, Path]]:
    """Pairs of input and output. No output is an input, and no two are the same."""
    target = Path(output)
    inputs = _inputs(names, target)
    protected = {_identity(file) for file, _ in inputs}
    single = len(names) == 1 and not names[0].is_dir()
    if not (target.is_dir() or output.endswith(("/", os.sep)) or not target.suffix):
        if single:
            check_format(target)
            if suffix and suffix != target.suffix.lower():
                raise AudioError(f"Cannot write {target} in the format {suffix[1:]}: its name asks for another.")
            if _identity(target) in protected:
                raise AudioError(f"Cannot write {target}: it is the input. Choose another output.")
            return [(names[0], target)]
        if target.suffix.lower() in SUFFIXES:
            raise AudioError(f"Cannot write several recordings to {target}. Give a folder as the output.")
    if target.exists() and not target.is_dir():
        raise AudioError(f"Cannot write into {target}: it is not a folder.")

    pairs, taken = [], set()
    for file, place in inputs:
        candidate, number = target / place.parent / f"{place.stem}{suffix or '.wav'}", 1
        while (key := unicodedata.normalize("NFC", str(candidate)).casefold()) in taken or _identity(
            candidate
        ) in protected:
            number += 1
            candidate = candidate.with_name(f"{place.stem}-{number}{candidate.suffix}")
        taken.add(key)
        pairs.append((file, candidate))
    return pairs
