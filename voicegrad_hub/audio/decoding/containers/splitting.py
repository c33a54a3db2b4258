"""Finding the recordings in a file: usually one, or several that were joined end to end."""

import re
from collections.abc import Callable, Iterator

from ....support.errors import AudioError
from ..limits import MAX_PARTS
from . import frames, headers, matroska, ogg, transport
from .content import Content, Part
from .signatures import ANY_SIGNATURE, SIGNATURES, after_tags, after_zeros, format_at

_FLAC_FRAME = re.compile(rb"\xff[\xf8\xf9]")
_AVI_CHUNK = re.compile(rb"\d\d(?:wb|d[bc])|idx1")
_CRUMBS = 32  # bytes after a recording that are too few to be another


def split(content: Content, max_seconds: float, guess: Callable[[Part], str | None]) -> Iterator[Part]:
    """`guess` gives FFmpeg's name for a part's format. A part that is not sound is given too, to be reported."""
    place = 0
    for _ in range(MAX_PARTS + 1):
        start = after_tags(content, place)
        padded = after_zeros(content, start)
        if start or format_at(content, padded):
            start = after_tags(content, padded) if padded == content.size or _begins(content, padded) else start
        if place and content.size - start < _CRUMBS:
            return
        part, end = _take(content, start, max_seconds, guess, joined=place > 0)
        yield part
        place = max(end, start + 1)
    raise AudioError(f"it is made of more than the limit of {MAX_PARTS} files")


def _begins(content: Content, place: int) -> bool:
    return bool(format_at(content, place)) or frames.starts_here(content, place) or after_tags(content, place) > place


def _take(
    content: Content, start: int, max_seconds: float, guess: Callable[[Part], str | None], joined: bool
) -> tuple[Part, int]:
    kind = format_at(content, start)
    if kind and kind in headers.FORMATS:
        return headers.take(content, start, kind)
    if kind == "ogg":
        return ogg.take(content, start)
    if kind == "matroska":
        return matroska.take(content, start)
    if kind:
        end = _mov_end(content, start) if kind == "mov" else content.find(SIGNATURES[kind], start + 1)
        holes = _flac_holes(content, start) if kind == "flac" else []
        holes = _avi_holes(content, start, end) if kind == "avi" else holes
        return Part(holes=holes).add(range(start, end)), end
    if frames.starts_here(content, start):
        return frames.take(content, start, start, max_seconds)

    guessed, end = guess(Part().add(range(start, content.size))), content.size
    if guessed == "mpegts":
        return transport.take(content, start)
    if guessed in ("mp3", "aac") or joined and not guessed:
        end = content.find(ANY_SIGNATURE, start + 1) if joined else end
        first = frames.resume(content, start)
        if first < end and frames.starts_here(content, first):
            return frames.take(content, start, first, max_seconds)
        end = min(first, end) if joined else end
    return Part().add(range(start, end)), end


def _mov_end(content: Content, start: int) -> int:
    """Whole boxes lead to the end or to the next file, which spares searching a film."""
    place = start
    while re.fullmatch(rb"(?s)....[ -~]{4}.*", head := content.at(place, 16)):
        size = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4], "big")
        place += max(size, 8) if size else content.size - place
        if place == content.size or format_at(content, place) or after_tags(content, place) > place:
            return place
    return content.find(SIGNATURES["mov"], start + 1)


def _flac_holes(content: Content, start: int) -> list[int]:
    """FFmpeg finds the damage in a FLAC, but takes a file that has lost its first frames for one that starts late."""
    place, last = start + 4, False
    while not last and len(head := content.at(place, 4)) == 4:
        place, last = place + 4 + int.from_bytes(head[1:], "big"), head[0] > 127
    head = content.at(place, 5)
    return [] if _FLAC_FRAME.match(head) and any(head[4:]) else [0]


def _avi_holes(content: Content, start: int, end: int) -> list[int]:
    """Where an AVI's chunks fall out of step. FFmpeg skips to the next in silence."""
    holes, place = [], start
    while place + 8 <= end:
        head = content.at(place, 8)
        size = 4 if head[:4] in (b"RIFF", b"LIST") else int.from_bytes(head[4:], "little")  # lists are entered
        if re.match(rb"[ -~]{4}", head) and place + 8 + size <= end:
            place += 8 + size + size % 2
        elif (place := after_zeros(content, before := place)) < end:
            holes.append(before - start)
            place = content.find(_AVI_CHUNK, before + 1)
    return holes
