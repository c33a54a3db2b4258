"""Bringing a model card up to date without losing what its owner wrote.

A card's parts are the keys of its header and the sections of its text. A comment in it, the stamp, holds a hash of
each part as it was generated. A part that still has that hash is ours to replace. Any other is the owner's.
"""

import hashlib
import json
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import yaml

from ..support.errors import VoiceGradWarning

_HEADER = re.compile(r"\A\ufeff?\s*---\n(.*?)^---[ \t]*$", re.DOTALL | re.MULTILINE)
_STAMP = re.compile(r"^<!-- Saving again updates the parts that you have not edited: ([0-9a-f: ]*) -->$", re.MULTILINE)
_OPENING = "the opening"
_DEEPEST = 32  # tables and lists within each other


class _Part(NamedTuple):
    name: str
    text: str
    key: str  # a hash of the name, which could otherwise end the stamp's comment
    digest: str


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:8]


def _is_plain(text: str) -> bool:
    """Whether this YAML is as simple as ours. A few lines of aliases can stand for gigabytes."""
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if isinstance(event, yaml.AliasEvent) or depth > _DEEPEST:
            return False
    return True


def _entry(text: str) -> _Part:
    """The Hub's tools lay a header out anew, which is no edit. A comment is one."""
    name, meaning = text.partition(":")[0], text
    if "#" not in text:
        with suppress(yaml.YAMLError, TypeError, ValueError):
            if _is_plain(text):
                meaning = json.dumps(yaml.safe_load(text), sort_keys=True)
    return _Part(name, text, _hash(name), _hash(meaning))


def _section(text: str) -> _Part:
    name = text.partition("\n")[0] if text.startswith("## ") else _OPENING
    return _Part(name, text, _hash(name), _hash(text))


def split_header(card: str) -> tuple[str, str]:
    """A card's YAML, and its text."""
    match = _HEADER.match(card)
    return (match[1], card[match.end() :]) if match else ("", card)


def _parts(card: str) -> tuple[list[_Part], list[_Part]]:
    header, body = split_header(_STAMP.sub("", card))
    entries = re.split(r"^(?=[^\s#-])(?!license_)", header, flags=re.MULTILINE)  # a licence's name goes with it
    sections = re.split(r"^(?=## )", body, flags=re.MULTILINE)
    return (
        [_entry(text.strip("\n")) for text in entries if text.strip()],
        [_section(text.strip("\n")) for text in sections if text.strip()],
    )


def _generated(card: str) -> dict[str, str]:
    match = _STAMP.search(card)
    return dict(re.findall(r"(\w+):(\w+)", match[1])) if match else {}


def _joined(entries: list[_Part], sections: list[_Part], generated: list[_Part]) -> str:
    hashes = " ".join(f"{part.key}:{part.digest}" for part in generated)
    stamp = f"<!-- Saving again updates the parts that you have not edited: {hashes} -->"
    header = "".join(f"{part.text}\n" for part in entries)
    return "\n\n".join([f"---\n{header}---", stamp, *(part.text for part in sections)]) + "\n"


def read_card(path: Path) -> str:
    """Empty if there is none."""
    return path.read_text(encoding="utf-8", errors="surrogateescape") if path.is_file() else ""


def stamped(card: str) -> str:
    entries, sections = _parts(card)
    return _joined(entries, sections, entries + sections)


def edits(card: str) -> set[tuple[str, str]]:
    """Hashes of what a card's owner has added, changed or deleted."""
    entries, sections = _parts(card)
    generated, present = _generated(card), {(part.key, part.digest) for part in entries + sections}
    return (present - generated.items()) | {(key, "") for key in generated.keys() - dict(present)}


def is_unstamped_card(card: str) -> bool:
    """Whether this is a VoiceGrad card in which our parts cannot be told from the owner's."""
    return not _generated(card) and "library_name: voicegrad-hub" in split_header(card)[0]


def _merged(old: list[_Part], new: list[_Part], generated: dict[str, str]) -> list[_Part]:
    fresh, present, parts = {part.key: part for part in new}, {part.key for part in old}, []
    for part in old:
        if generated.get(part.key) != part.digest:
            parts.append(part)
        elif part.key in fresh:
            parts.append(fresh[part.key])
    # What was generated and is no longer there, the owner has deleted.
    return parts + [part for part in new if part.key not in present and part.key not in generated]


def updated(old: str, new: str) -> str:
    """The card `old`, with the parts that its owner has not touched taken from `new`."""
    generated, (old_entries, old_sections), (entries, sections) = _generated(old), _parts(old), _parts(new)
    if not generated and old_sections:
        if is_unstamped_card(old):
            warnings.warn(
                "README.md may have been edited, so it is kept as it is. It may not describe these weights: "
                "delete it to get a new card.",
                VoiceGradWarning,
                stacklevel=2,
            )
        return old
    fresh = {part.key: part.digest for part in entries + sections}
    if stale := [
        part.name.removeprefix("## ")
        for part in old_entries + old_sections
        if part.key in generated and len({generated[part.key], part.digest, fresh.get(part.key)}) == 3  # both changed
    ]:
        warnings.warn(
            f"README.md keeps your edits, so these parts of it may be out of date: {', '.join(stale)}. "
            "`generate_model_card()` gives the current ones.",
            VoiceGradWarning,
            stacklevel=2,
        )
    merged = _merged(old_entries, entries, generated), _merged(old_sections, sections, generated)
    return _joined(*merged, entries + sections)
