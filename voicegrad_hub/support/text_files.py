"""Text files as editors and spreadsheets save them."""

import codecs

_MARKS = (  # UTF-32's begin like UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def decode_unicode(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with any system's line ends. Anything else raises UnicodeDecodeError."""
    encoding = next((name for marks, name in _MARKS if content.startswith(marks)), "utf-8-sig")
    even, odd = content[:200:2].count(0), content[1:200:2].count(0)
    if encoding == "utf-8-sig" and even + odd > len(content[:200]) / 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    return plain_line_ends(content.decode(encoding))


def plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def line_of(error: UnicodeDecodeError) -> int:
    return error.object[: error.start].count(b"\n") + 1
