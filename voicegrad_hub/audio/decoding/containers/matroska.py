"""Matroska and WebM. At damage FFmpeg skips to the next cluster, seconds away, though the blocks between are whole."""

import re
from typing import NamedTuple

from .content import Content, Part
from .signatures import SIGNATURES, begins_another

_SEGMENT, _CLUSTER, _TIME, _SIMPLE, _GROUP, _BLOCK = 0x18538067, 0x1F43B675, 0xE7, 0xA3, 0xA0, 0xA1
_LARGE = {0x1A45DFA3, 0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1254C367, 0x1941A469, 0x1043A770}
_SMALL = {_TIME, 0xBF, 0xA7, 0xAB}  # numbers of up to eight bytes
_NAMES = {_SEGMENT, _CLUSTER, _SIMPLE, _GROUP, 0xEC, *_LARGE, *_SMALL}
_CANDIDATE = re.compile(rb"[\xa0\xa3]|\x1f\x43\xb6\x75|\x1c\x53\xbb\x6b")
_CHAIN = 4  # elements in a row that chance does not give
_OPEN_CLUSTER = bytes.fromhex("1f43b675 01ffffffffffffff e788")  # of unknown size; its time follows


class _Element(NamedTuple):
    name: int
    start: int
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
    return _Element(name, place, body, body if name in (_SEGMENT, _CLUSTER) else body + size, time)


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
    cluster = latest = 0  # the cluster's time, and the last block's from that
    first: int | None = None  # where the blocks begin
    last: _Element | None = None
    sizes: list[_Element] = []  # the segment and the clusters, whose sizes a repair makes wrong
    repairs: list[tuple[range, bytes]] = []
    while place < end:
        if place > start and content.at(place, 1) != b"\xa3" and begins_another(content, place):
            end = place
            break
        if (element := _element(content, place)) and element.stop <= end:
            if element.name in (_SEGMENT, _CLUSTER):
                sizes.append(element)
            elif element.name == _TIME:
                cluster, latest = int.from_bytes(content.at(element.body, element.stop - element.body), "big"), 0
            elif element.time is not None:
                first, latest = first or place, element.time
            place, last = element.stop, element
            continue
        lost = last.start if last and last.time is not None else place  # the damage began in the block before
        end = end if repairs else content.find(SIGNATURES["matroska"], lost + 1)
        candidates = content.matches(_CANDIDATE, lost + 1)
        after = min(next((at for at in candidates if at >= end or _resumes(content, at, end)), end), end)
        if after == end and (element or end - place < 16):
            part.cut = True
            break
        header, following = b"", _element(content, after) if after < end else None
        if following and following.time is not None and (first is None or following.time < latest):
            # The cluster's own header is gone, so its time is judged from the bytes that are.
            now = cluster + latest
            skipped = (after - lost) * now // max(lost - first, 1) if first else 0
            cluster = max(now + skipped - following.time, now)
            header = _OPEN_CLUSTER + min(cluster, 1 << 62).to_bytes(8, "big")
        part.ruined_end = bool(last and last.time is not None) and not (following and following.name not in _LARGE)
        repairs.append((range(lost, after), header))
        place, last = after, None
    edits = [(gone, header, True) for gone, header in repairs]
    if repairs:
        edits += [(range(each.start + 4, each.body), b"\xff", False) for each in sizes]  # "unknown"
    for gone, replacement, is_hole in sorted(edits, key=lambda edit: edit[0].start):
        part.add(range(kept, gone.start))
        if is_hole:
            part.holes.append(part.size)
        part.add(replacement)
        kept = gone.stop
    return part.add(range(kept, end)), end
