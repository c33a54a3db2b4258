"""A corpus's transcripts.tsv, as programs write it and as spreadsheets save it."""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.support.errors import VoiceGradError, VoiceGradWarning
from voicegrad_hub.support.validation import decoded

_COLUMNS = (  # each one's names, the preferred first
    ("path", "file", "filename", "filepath", "audio"),
    ("text", "transcript", "transcription", "sentence"),
)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells.

    Only a wholly quoted cell is unquoted. `csv` would let a sentence that opens a quotation swallow the next rows.
    """
    quoted = r'"((?:[^"\n]|"")*|(?:[^"\t]|"")*)"'
    cell = re.compile(rf"(?: *{quoted} *|([^{separator}\n]*))({separator}|\n|\Z)")
    line, lines, cells = 1, 0, []
    for match in cell.finditer(text):
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        lines += match[0].count("\n")
        if match[3] != separator:
            yield line, cells
            line, lines, cells = line + lines, 0, []


def _entries(file: Path) -> Iterator[tuple[int, str, str]]:
    """Each row's line, path and text. Whatever is above the header is a title."""
    try:
        text = decoded(file.read_bytes())
    except VoiceGradError as error:
        raise VoiceGradError(f"Cannot read {file}: {error}.") from error
    for separator in "\t,;|":
        rows = _rows(text, separator)
        for _, cells in rows:
            names = [re.sub(r"[\W_]", "", cell).casefold() for cell in cells]
            path, words = (next((names.index(name) for name in each if name in names), None) for each in _COLUMNS)
            if path is None or words is None:
                continue
            for line, row in rows:
                if separator != "\t" and any(row[len(cells) :]):
                    raise VoiceGradError(f"Line {line} of {file} has too many cells. Quote a text with {separator!r}.")
                if len(row) <= max(path, words) and len("".join(row).split()) > 1 and not row[0].startswith("#"):
                    raise VoiceGradError(f"Line {line} of {file} has too few cells. Separate them with {separator!r}.")
                if len(row) > max(path, words) and row[path].strip() and row != cells:
                    said = " ".join(row[words:]) if words == len(cells) - 1 else row[words]
                    yield line, row[path].strip(), " ".join(said.split())
            return
    raise VoiceGradError(f"{file} must be tab-separated, with a header that names the columns path and text.")


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def read_transcripts(corpus: Path) -> dict[Path, str]:
    """What is said in each recording, by its path under `corpus`. Empty if there is no transcripts.tsv."""
    if not (file := corpus / "transcripts.tsv").exists():
        return {}

    @cache
    def recordings() -> dict[str, Path]:
        return {_folded(each.relative_to(corpus).as_posix()): each for each in find_recordings(corpus)}

    def locate(name: str) -> Path | None:
        path = PurePosixPath(name.replace("\\", "/"))
        absolute = re.match(r"/|[A-Za-z]:/", str(path))
        if _folded(str(path)) in recordings() and (corpus / path).is_file():
            return corpus / path
        # A path from another machine, or from the folder above, ends with the one under the corpus.
        skipped = len(path.parts) if absolute else 1 + (path.parts[:1] == (corpus.resolve().name,))
        tails = (_folded("/".join(path.parts[skip:])) for skip in range(skipped))
        return next((recordings()[tail] for tail in tails if tail in recordings()), None)

    texts: dict[Path, str] = {}
    unmatched = []
    for line, name, text in _entries(file):
        if (path := locate(name)) is None:
            unmatched.append(f"{name} on line {line}")
        elif text and texts.setdefault(path, text) != text:
            raise VoiceGradError(f"Line {line} of {file} gives {name} a second, different text.")
    if unmatched:
        cause = f"no recording in {corpus}, such as {unmatched[0]}. Paths start from that folder."
        if not texts:
            raise VoiceGradError(f"The rows of {file} name {cause}")
        warnings.warn(f"Left out {len(unmatched)} of the rows of {file}, which name {cause}", VoiceGradWarning, 2)
    return texts
