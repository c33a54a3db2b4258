"""MPEG transport streams. FFmpeg passes over ruined packets in silence, and follows no change of codec."""

import re

from .content import Content, Part, checksum
from .signatures import after_tags

_PROGRAMMES = re.compile(rb"\x47\x40\0[\x10-\x1f]\0\0")  # the packet that says where the list of tracks is
_SIZES = (188, 192, 204)  # of a packet: plain, a camera's, and with error correction
_RUINED = 2048  # bytes without a packet at the end; more are another file
_CHAIN = 5  # packets in a row that chance does not give


def _table(content: Content, place: int) -> bytes:
    """The body of the table in this packet, if it is undamaged."""
    section = content.at(place + 5, 183)
    section = section[: 3 + (int.from_bytes(section[1:3], "big") & 0xFFF)]
    return section[8:-4] if len(section) > 12 and not checksum(section, 0xFFFFFFFF) else b""


def _tracks(content: Content, place: int) -> set[bytes]:
    """Each track's codec and number, if their list follows soon after the packet at `place`."""
    programmes = _table(content, place)
    if len(programmes) not in (4, 8) or len(programmes) == 8 and any(programmes[:2]):
        return set()  # a whole multiplex, whose programmes come and go
    found = content.at(place, 4096).find(bytes([0x47, 0x40 | programmes[-2] & 31, programmes[-1]]))
    table, tracks = _table(content, place + found) if found > 0 else b"", set()
    offset = 4 + (int.from_bytes(table[2:4], "big") & 0xFFF)
    while offset + 5 <= len(table):
        tracks.add(table[offset : offset + 3])
        offset += 5 + (int.from_bytes(table[offset + 3 : offset + 5], "big") & 0xFFF)
    return tracks


def _end(content: Content, start: int) -> int:
    """Where the tracks that the stream began with give way to others."""
    first: set[bytes] = set()
    for place in content.matches(_PROGRAMMES, start):
        if tracks := _tracks(content, place):
            first = first or tracks
            if not (first <= tracks or tracks <= first):
                return place
    return content.size


def take(content: Content, start: int) -> tuple[Part, int]:
    """The stream that begins at `start`, with the places where its packets fall out of step, and where it ends."""
    end, head = _end(content, start), content.at(start, 1 << 16)
    size = max(_SIZES, key=lambda size: max(head[offset::size].count(b"G") for offset in range(size)))
    in_step = re.compile(rb"(?s)G(?:.{%d}G){%d}" % (size - 1, _CHAIN - 1))
    part, place = Part().add(range(start, end)), content.find(in_step, start)
    if place - start >= size:  # a captured stream may begin inside a packet
        part.holes.append(0)
    while place < end:
        marks = content.at(place, min(300 * size, end - place))[::size]
        if whole := len(marks) - len(marks.lstrip(b"G")):
            place += whole * size
        elif (resumed := content.find(in_step, place + 1)) >= end and end - place > _RUINED:
            return Part(holes=part.holes).add(range(start, place)), place
        else:
            part.holes += [place - size - start] * (after_tags(content, place) == place)
            place = resumed
    part.cut = place - end > 4  # a camera's packet has four bytes before its mark
    return part, end
