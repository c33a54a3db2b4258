"""Bringing a model card up to date without losing what its owner wrote.

Only what lies between two of our marks is ours. The first holds a hash of it, so that an edit there is kept too.
"""

import hashlib
import re
import warnings
from pathlib import Path

from ..formats.cards import with_marks
from ..support.errors import VoiceGradWarning

_HEADER = re.compile(r"\A\ufeff?\s*---\n(.*?)^---[ \t]*$", re.DOTALL | re.MULTILINE)
_HEADER_MARK = re.compile(r"^(<!-- The header was generated: )(\w+) -->$", re.MULTILINE)
_BLOCK = re.compile(r"(?ms)^<!-- Generated, until you edit it: ([\w-]+) (\w+) -->$(.*?)^<!-- End -->$")
_RESULTS = re.compile(r"^model-index:.*\n(?:[ -].*\n)*", re.MULTILINE)


def _hash(text: str) -> str:
    """The Hub's tools lay a card out anew, which is no edit."""
    return hashlib.sha256("".join(text.split()).encode(errors="surrogateescape")).hexdigest()[:8]


def split_header(card: str) -> tuple[str, str]:
    """A card's YAML, and its text."""
    match = _HEADER.match(card)
    return (match[1], card[match.end() :]) if match else ("", card)


def _block(section: str, is_edited: bool = False) -> str:
    name = "-".join(re.findall(r"\w+", section.partition("\n")[0].lower())) if section.startswith("## ") else "opening"
    digest = "edited" if is_edited else _hash(section)
    return f"<!-- Generated, until you edit it: {name} {digest} -->\n\n{section.strip()}\n\n<!-- End -->"


def marked(card: str) -> str:
    """A new card, with our marks around each section."""
    header, text = split_header(card)
    blocks = map(_block, re.split(r"^(?=## )", text.strip(), flags=re.MULTILINE))
    return "\n\n".join([f"---\n{header}---", f"<!-- The header was generated: {_hash(header)} -->", *blocks]) + "\n"


def read_card(path: Path) -> str:
    """Empty if there is none."""
    return path.read_text(encoding="utf-8", errors="surrogateescape") if path.is_file() else ""


def _parts(card: str) -> tuple[str, str, bool]:
    """Its header, its text, and whether the header is as it was generated."""
    header, text = split_header(card)
    mark = _HEADER_MARK.search(text)
    return header, with_marks(text, _block), bool(mark and mark[2] == _hash(header))


def edits(card: str) -> set[str]:
    """The lines that a card's owner may have written."""
    header, text, header_is_ours = _parts(card)
    theirs = _BLOCK.sub(lambda block: block[3] * (block[2] != _hash(block[3])), _HEADER_MARK.sub("", text))
    return {line.strip() for line in (_RESULTS.sub("", header) * (not header_is_ours) + theirs).split("\n")} - {""}


def is_ours(card: str) -> bool:
    return bool(_BLOCK.search(_parts(card)[1]))


def _updated_header(old: str, new: str) -> str:
    """Of a header that was edited, only the figures are ours, and only while nobody has added their own."""
    results = _RESULTS.search(old)
    if results and results[0].count("task:") != results[0].count("voicegrad-evaluation"):
        return old
    return _RESULTS.sub("", old) + "".join(_RESULTS.findall(new))


def updated(old: str, new: str) -> str:
    """The card `old`, with the parts that its owner has not touched taken from `new`."""
    (header, text, header_is_ours), (new_header, new_text) = _parts(old), split_header(new)
    if not text.strip():
        given = set(re.findall(r"^[\w-]+(?=:)", header, re.MULTILINE))
        entries = re.split(r"^(?=\w)(?!license_)", new_header, flags=re.MULTILINE)  # a licence's name goes with it
        return f"---\n{header}{''.join(each for each in entries if each.split(':')[0] not in given)}---{new_text}"
    fresh, stale = {block[1]: block for block in _BLOCK.finditer(new_text)}, []

    def current(block: re.Match[str]) -> str:
        if block[1] not in fresh or block[2] == _hash(block[3]):
            return fresh.get(block[1], block)[0]
        stale.extend([block[1]] * (block[2] != fresh[block[1]][2]))
        return block[0]

    if is_ours(old):
        text = _BLOCK.sub(current, text)
        if header_is_ours:
            text = _HEADER_MARK.sub(rf"\g<1>{_hash(new_header)} -->", text)
        old = f"---\n{new_header if header_is_ours else _updated_header(header, new_header)}---{text}"
    elif "library_name: voicegrad-hub" in header:
        stale = ["all of it"]
    if stale:
        warnings.warn(
            f"README.md keeps your edits, so this may be out of date: {', '.join(stale)}. "
            "`generate_model_card()` gives the current text.",
            VoiceGradWarning,
            stacklevel=2,
        )
    return old
