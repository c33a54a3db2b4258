"""Users' text, such as voice and file names, made harmless for where it is shown."""

import re
import unicodedata
from collections.abc import Iterable

# Controls, line breaks, the marks that turn text around, and undecodable bytes.
_UNPRINTABLE = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\u061c\u200e\u200f\ud800-\udfff]")


def printable(text: str) -> str:
    """For a terminal: whatever could drive or mislead it is spelt out."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def spelt_as_in(name: str, known: Iterable[str]) -> str:
    """The known name that differs at most in how its accents are composed; or else `name`."""
    same = [each for each in known if unicodedata.normalize("NFC", each) == unicodedata.normalize("NFC", name)]
    return name if name in same or not same else same[0]


def markdown(text: str) -> str:
    """For Markdown, including a table's cell: whatever could be markup or a link becomes a character reference."""
    return re.sub(r"[][\\`*_{}<>&#!|~$@:]|(?<=www)\.", lambda match: f"&#{ord(match[0])};", printable(text))


def table(header: list[str], rows: list[list[str]]) -> str:
    """A Markdown table, padded so that it also reads in a terminal."""
    cells = [[markdown(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def clock(seconds: float) -> str:
    """As 1:23.5, or 1:01:23.5."""
    minutes, tenths = divmod(round(10 * seconds), 600)
    return (f"{minutes // 60}:{minutes % 60:02}" if minutes >= 60 else str(minutes)) + f":{tenths / 10:04.1f}"
