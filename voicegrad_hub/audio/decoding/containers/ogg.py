"""Ogg: a chain of recordings, each in numbered pages with a checksum."""

from itertools import accumulate

from .content import Content, Part, checksum
from .signatures import SIGNATURES

_BEGINS, _ENDS = 2, 4  # a page's flags


def _sealed(page: bytes) -> bytes:
    return page[:22] + checksum(page[:22] + bytes(4) + page[26:]).to_bytes(4, "little") + page[26:]


def _page(content: Content, place: int) -> bytes:
    """The page that begins here, if it is whole and undamaged."""
    head = content.at(place, 27 + 255)
    if len(head) < 27 or not head.startswith(b"OggS\0"):
        return b""
    page = content.at(place, 27 + head[26] + sum(head[27 : 27 + head[26]]))
    return page if page == _sealed(page) else b""


def take(content: Content, start: int) -> tuple[Part, int]:
    """The sound pages of the recording that begins at `start`, and where it ends."""
    part, place = Part(format="ogg"), start
    numbers: dict[bytes, int] = {}  # each stream's last page
    unfinished: set[bytes] = set()
    begun = sounding = False
    while place < content.size and (unfinished or not begun):
        after = place
        if not (page := _page(content, place)):
            pages = (found for found in content.matches(SIGNATURES["ogg"], place + 1) if _page(content, found))
            page = _page(content, after := next(pages, content.size))
        serial, number = page[14:18], int.from_bytes(page[18:22], "little")
        if not page or begun and (page[5] & _BEGINS or serial not in numbers):
            if after > place:
                _end_badly(part, content.at(place, min(after - place, 1 << 16)))
            return part, after
        # A captured broadcast skips pages after its headers, and has lost nothing.
        if number != numbers.get(serial, number - 1) + 1 and (sounding or after > place):
            part.holes.append(part.size)
        numbers[serial] = number
        (unfinished.discard if page[5] & _ENDS else unfinished.add)(serial)
        begun, sounding = begun or not page[5] & _BEGINS, sounding or any(page[6:14])
        part.add(range(after, place := after + len(page)))
    return part, place


def _end_badly(part: Part, rest: bytes) -> None:
    """Save what can be saved of a last page: its whole packets if it was cut, or its time if it is ruined."""
    part.cut = True
    if len(rest) < 27 or not rest.startswith(b"OggS\0"):
        return
    sizes, body = rest[27 : 27 + rest[26]], rest[27 + rest[26] :]
    if sum(sizes) == len(body) and rest[5] & _ENDS:
        part.add(_sealed(rest[:26] + b"\0"))
        part.ruined_end = True
    elif sum(sizes) > len(body):
        ends = [i for i, end in enumerate(accumulate(sizes), 1) if end <= len(body) and sizes[i - 1] < 255]
        if whole := sizes[: max(ends, default=0)]:
            header = rest[:5] + bytes([rest[5] & ~_ENDS]) + rest[6:26] + bytes([len(whole)])
            part.untimed = part.size  # the page's time is that of a packet that is gone
            part.add(_sealed(header + whole + body[: sum(whole)]))
