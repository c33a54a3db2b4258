"""Cards that have one stamp, with a hash of each generated section, and no marks around the sections."""

import hashlib
import re
from collections.abc import Callable

_STAMP = re.compile(r"(?m)^<!-- Saving again updates the parts that you have not edited: ([0-9a-f: ]*) -->\n*")


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:8]


def with_marks(text: str, marked: Callable[[str, bool], str]) -> str:
    """A card's text, with each generated section as `marked(section, is_edited)` gives it."""
    if not (stamp := _STAMP.search(text)):
        return text
    generated, sections = dict(re.findall(r"(\w+):(\w+)", stamp[1])), []
    for section in (each.strip("\n") for each in re.split(r"^(?=## )", _STAMP.sub("", text), flags=re.MULTILINE)):
        digest = generated.get(_hash(section.partition("\n")[0] if section.startswith("## ") else "the opening"))
        sections.append(marked(section, digest != _hash(section)) if digest and section else section)
    return "\n\n" + "\n\n".join(filter(None, sections)) + "\n"
