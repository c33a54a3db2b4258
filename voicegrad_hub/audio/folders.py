"""Finding the recordings in a folder, by their names."""

import os
from pathlib import Path

SUFFIXES = frozenset(
    ".3g2 .3ga .3gp .3gp2 .3gpp .3gpp2 .aac .ac3 .adts .aif .aifc .aiff .amr .asf .au .avi .awb .bwf .caf .eac3 .ec3 "
    ".f4a .f4v .flac .flv .m2t .m2ts .m4a .m4b .m4r .m4v .mka .mkv .mov .mp2 .mp3 .mp4 .mpa .mpeg .mpg .mpga .mts "
    ".nist .oga .ogg .ogv .ogx .opus .qt .rf64 .snd .sph .spx .ts .vob .w64 .wav .wave .weba .webm .wma .wmv "
    ".wv".split()
)


def survey(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files whose names say audio or video, and what else is there, both in order. Hidden names are in neither.

    A subfolder that cannot be opened is in the second list.
    """
    found: list[Path] = []
    others: list[Path] = []
    seen = set()
    for parent, folders, files in os.walk(folder, onerror=lambda e: others.append(Path(e.filename)), followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in files:
            if not name.startswith("."):
                (found if Path(name).suffix.lower() in SUFFIXES else others).append(Path(parent, name))
    return sorted(found), sorted(others)


def find_recordings(folder: Path) -> list[Path]:
    return survey(folder)[0]
