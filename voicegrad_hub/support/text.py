"""Users' text, such as voice and file names, made harmless for where it is shown."""

import re
import unicodedata


def printable(text: str) -> str:
    """For a terminal: control characters and undecodable bytes are spelt out."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text)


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
