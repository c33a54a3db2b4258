"""Deciding where each of `voicegrad convert`'s inputs goes."""

import os
import sys
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ..audio.sources import SUFFIXES, survey
from ..audio.video import VIDEO_FORMATS
from ..audio.writing import FORMATS, check_format, is_converted
from ..support.errors import AudioError

STANDARD = "-"  # standard input or output, which is None in a plan


class Plan(NamedTuple):
    pairs: list[tuple[Path | None, Path | None]]  # input and output. No output is an input, and no two are the same.
    passed_over: list[Path]  # what else the folders hold
    named: bool = True  # whether the user gave the output's name. Otherwise it was made from the input's.


def _identity(path: Path | None) -> object:
    """Equal for two names of one file, whether through links or a file system that ignores case."""
    if path is None:
        with suppress(OSError, ValueError, AttributeError):
            status = os.fstat(sys.stdin.fileno())
            return status.st_dev, status.st_ino
        return None
    real = os.path.realpath(path)
    try:
        status = os.stat(real)
    except OSError:
        return real
    return status.st_dev, status.st_ino


def _inputs(names: list[Path | None], output: Path) -> tuple[list[tuple[Path | None, Path]], list[Path]]:
    """Each recording, once, with its place under an output folder; and the folders' other files."""
    found: dict[str | None, tuple[Path | None, Path]] = {}
    others: list[Path] = []
    for name in names:
        if name is None:
            found[None] = None, Path("stdin")
            continue
        files = []
        if name.is_dir():
            lists = survey(name)
            if name.resolve() in output.resolve().parents:  # an earlier run's results are not inputs
                for each in lists:
                    each[:] = [file for file in each if output.resolve() not in file.resolve().parents]
            elif output.resolve() == name.resolve():
                lists[0][:] = [file for file in lists[0] if not is_converted(file)]
            files = [(file, file.relative_to(name)) for file in lists[0]]
            others += lists[1]
        for file, place in files or [(name, Path(name.name))]:  # an empty folder is reported like a bad file
            found.setdefault(os.path.realpath(file), (file, place))
    return list(found.values()), [file for file in dict.fromkeys(others) if os.path.realpath(file) not in found]


def plan(given: list[str], output: str, suffix: str | None, references: Sequence[Path] = ()) -> Plan:
    names = [None if name == STANDARD else Path(name) for name in given]
    single = len(names) == 1 and not (names[0] and names[0].is_dir())
    if None in names and (not sys.stdin or sys.stdin.isatty()):
        raise AudioError("Cannot read standard input: nothing is piped into it.")
    if output == STANDARD:
        if not single:
            raise AudioError("Cannot write several recordings to standard output. Give a folder as the output.")
        if not sys.stdout or sys.stdout.isatty():
            raise AudioError("Cannot write audio to a terminal. Redirect standard output, or give a file's name.")
        return Plan([(names[0], None)], [])
    target = Path(output)
    inputs, others = _inputs(names, target)
    protected = {_identity(file) for file, _ in inputs} | set(map(_identity, references))
    if not (target.is_dir() or output.endswith(("/", os.sep)) or not target.suffix):
        if single:
            check_format(target, FORMATS + VIDEO_FORMATS)
            if suffix and suffix != target.suffix.lower():
                raise AudioError(f"Cannot write {target} in the format {suffix[1:]}: its name asks for another.")
            if _identity(target) in protected:
                raise AudioError(f"Cannot write {target}: it is the input. Choose another output.")
            return Plan([(names[0], target)], [])
        if target.suffix.lower() in SUFFIXES:
            raise AudioError(f"Cannot write several recordings to {target}. Give a folder as the output.")
    if target.exists() and not target.is_dir():
        raise AudioError(f"Cannot write into {target}: it is not a folder.")

    pairs: list[tuple[Path | None, Path | None]] = []
    taken = set()
    for file, place in inputs:
        candidate, number = target / place.parent / f"{place.stem}{suffix or '.wav'}", 1
        while (key := unicodedata.normalize("NFC", str(candidate)).casefold()) in taken or _identity(
            candidate
        ) in protected:
            number += 1
            candidate = candidate.with_name(f"{place.stem}-{number}{candidate.suffix}")
        taken.add(key)
        pairs.append((file, candidate))
    return Plan(pairs, others, named=False)


def stems_of(output: Path) -> list[Path]:
    """The files of the new voice and of the background."""
    return [output.with_name(f"{output.stem}-{stem}.wav") for stem in ("voice", "background")]


def check_stems(
    planned: Plan, pairs: Sequence[tuple[Path | None, Path | None]], references: Sequence[Path], replace: bool
) -> None:
    """Refuse stems of the `pairs` that would replace an input or an output; or, without `replace`, any file."""
    taken = {_identity(file) for file in (*chain(*planned.pairs), *references)}
    for _, output in pairs:
        if output is None:
            raise AudioError("Cannot write stems to standard output. Give a file's name.")
        for file in stems_of(output):
            if _identity(file) in taken:
                raise AudioError(
                    f"Cannot write the stem {file}: it is an input or another output. Choose another name."
                )
            if os.path.lexists(file) and not replace:
                raise AudioError(f"Nothing was converted: {file} exists already. Pass --overwrite to replace it.")
