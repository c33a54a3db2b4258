"""Matroska and WebM. At damage FFmpeg skips to the next cluster, seconds away, though the blocks between are whole."""

import re
from typing import NamedTuple

from .content import Content, Part
from .frames import starts_here
from .signatures import SIGNATURES, is_boundary

_SEGMENT, _CLUSTER, _TIME, _SIMPLE, _GROUP, _BLOCK = 0x18538067, 0x1F43B675, 0xE7, 0xA3, 0xA0, 0xA1
_LARGE = {0x1A45DFA3, 0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1254C367, 0x1941A469, 0x1043A770}
_SMALL = {_TIME, 0xBF, 0xA7, 0xAB}  # numbers of up to eight bytes
_NAMES = {_SEGMENT, _CLUSTER, _SIMPLE, _GROUP, 0xEC, *_LARGE, *_SMALL}
_CANDIDATE = re.compile(rb"[\xa0\xa3]|\x1f\x43\xb6\x75|\x1c\x53\xbb\x6b")
_CHAIN = 4  # elements in a row that chance does not give
_OPEN_CLUSTER = bytes.fromhex("1f43b675 01ffffffffffffff e788")  # of unknown size; its time follows


class _Element(NamedTuple):
    name: int
    body: int
    stop: int  # for a segment or a cluster, where its children begin
    time: int | None  # a block's, from its cluster's


def _element(content: Content, place: int) -> _Element | None:
    head = content.at(place, 16)
    width = 4 if head[:1] < b"\x80" else 1
    if len(head) <= width or not head[width]:
        return None
    name, digits = int.from_bytes(head[:width], "big"), 9 - head[width].bit_length()
    size, body = int.from_bytes(head[width : width + digits], "big") & (1 << 7 * digits) - 1, place + width + digits
    time = None
    if name == _GROUP and (inner := _element(content, body) if content.at(body, 1) == b"\xa1" else None):
        time = inner.time
    elif name in (_SIMPLE, _BLOCK):
        block = head[width + digits :]
        if size < 4 or len(block) < 4 or not 0x80 < block[0] < 0xFF:  # the track's number
            return None
        time = int.from_bytes(block[1:3], "big", signed=True)
    elif name not in _NAMES or name in _SMALL and size > 8:
        return None
    return _Element(name, body, body if name in (_SEGMENT, _CLUSTER) else body + size, time)


def _resumes(content: Content, place: int, end: int) -> bool:
    for count in range(_CHAIN):
        if not (element := _element(content, place)) or element.stop > end:
            return False
        if element.name == _CLUSTER or element.stop == end or element.name in _LARGE:
            return True
        if element.time is None and not count:
            return False
        place = element.stop
    return True


def take(content: Content, start: int) -> tuple[Part, int]:
    """The recording that begins at `start`, less its damaged blocks, and where it ends."""
    part, place, kept, end = Part(), start, start, content.size
    cluster = latest = first = 0  # the cluster's time, the last block's from that, and where the blocks begin
    block: int | None = None  # where the last element began, if it was one
    while place < end:
        if (
            place > start
            and content.at(place, 1) != b"\xa3"
            and (is_boundary(content, place) or starts_here(content, place))
        ):
            end = place
        elif (element := _element(content, place)) and element.stop <= end:
            if element.name in (_SEGMENT, _CLUSTER):  # a repair would make its size wrong, so that becomes "unknown"
                part.add(range(kept, place + 4)).add(b"\xff")
                kept = element.body
            elif element.name == _TIME:
                cluster, latest = int.from_bytes(content.at(element.body, element.stop - element.body), "big"), 0
            elif element.time is not None:
                first, latest = first or place, element.time
            place, block = element.stop, None if element.time is None else place
        else:
            lost = block or place  # the damage began in the block before
            end = end if part.holes else content.find(SIGNATURES["matroska"], lost + 1)
            candidates = content.matches(_CANDIDATE, lost + 1, end)
            after = next((at for at in candidates if _resumes(content, at, end)), end)
            if after == end and (element or end - place < 16):
                part.cut = True
                break
            part.holes.append(part.add(range(kept, lost)).size)
            following = _element(content, after) if after < end else None
            if following and following.time is not None and (not first or following.time < latest):
                # The cluster's own header is gone, so its time is judged from the bytes that are.
                now = cluster + latest
                skipped = (after - lost) * now // max(lost - first, 1) if first else 0
                cluster = max(now + skipped - following.time, now)
                part.add(_OPEN_CLUSTER + min(cluster, 1 << 62).to_bytes(8, "big"))
            part.ruined_end = bool(block) and not (following and following.name not in _LARGE)
            place, kept, block = after, after, None
    return part.add(range(kept, end)) if part.holes else Part(cut=part.cut).add(range(start, end)), end
