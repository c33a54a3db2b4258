"""Finding the recordings in a file: usually one, or several that were joined end to end."""

import re
from collections.abc import Iterator
from itertools import pairwise

from ...support.errors import AudioError
from .containers import frames, headers, matroska, ogg, transport
from .containers.content import Content, Part
from .containers.signatures import ANY_SIGNATURE, SIGNATURES, TRANSPORT, after_tags, after_zeros, format_at, is_boundary
from .limits import MAX_PARTS
from .surveying import guess, packet_places

_FLAC_FRAME = re.compile(rb"\xff[\xf8\xf9]")
_AVI_CHUNK = re.compile(rb"(?s).?(?:\d\d[a-z]{2}\0{4}|JUNK|LIST|RIFF|ix\d\d|idx1|\d\d(?:pc|ix))|\0{8}")
_CRUMBS = 32  # bytes beside a recording that are too few to be another
_TRAILER, _INDEXED = 4096, 16  # bytes that a format may have after its packets, and for each packet


def split(content: Content, max_seconds: float) -> Iterator[Part]:
    """A part that is not sound is given too, to be reported."""
    place = 0
    for _ in range(MAX_PARTS + 1):
        start = after_tags(content, place)
        padded = after_zeros(content, start)
        if (
            format_at(content, padded)
            or start
            and (is_boundary(content, padded) or frames.starts_here(content, padded))
        ):
            start = after_tags(content, padded)
        if place and content.size - start < _CRUMBS:
            return
        start = next(content.matches(ANY_SIGNATURE, start, start + _CRUMBS), start) if place else start
        part, end = _take(content, start, max_seconds, joined=place > 0)
        yield part
        place = max(end, start + 1)
    raise AudioError(f"it is made of more than the limit of {MAX_PARTS} files")


def _take(content: Content, start: int, max_seconds: float, joined: bool) -> tuple[Part, int]:
    kind = format_at(content, start)
    if kind and kind in headers.FORMATS:
        return headers.take(content, start, kind)
    if kind in ("ogg", "matroska"):
        return (ogg if kind == "ogg" else matroska).take(content, start)
    if kind == "mov":
        return Part().add(range(start, end := _mov_end(content, start))), end
    if kind:
        return _as_far_as_ffmpeg_reads(content, range(start, content.find(SIGNATURES[kind], start + 1)), kind)
    if frames.starts_here(content, start):
        return frames.take(content, start, start, max_seconds)

    end = content.find(ANY_SIGNATURE, start + 1) if joined else content.size
    if (kind := guess(content, range(start, end))) == "mpegts":
        return transport.take(content, start)
    if kind in ("mp3", "aac") or joined and not kind:
        first = frames.resume(content, start, end)
        if first < end and frames.starts_here(content, first):
            return frames.take(content, start, first, max_seconds)
        end = min(first, end) if joined else end
    elif kind and kind != "mov":
        return _as_far_as_ffmpeg_reads(content, range(start, end), kind)
    return Part().add(range(start, end)), end


def _mov_end(content: Content, start: int) -> int:
    """Whole boxes lead to the end or to whatever follows, which spares searching a film."""
    place, names = start, set[bytes]()
    while re.fullmatch(rb"(?s)....[ -~]{4}.*", head := content.at(place, 16)):
        size = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4], "big") or content.size - place
        if names and is_boundary(content, place) or size > content.size - place:
            break
        place, names = place + max(size, 8), names | {head[4:8]}
    whole = names >= {b"moov", b"mdat"} and head[4:8] not in (b"mdat", b"moof")
    return place if whole else content.find(SIGNATURES["mov"], start + 1)


def _as_far_as_ffmpeg_reads(content: Content, stretch: range, kind: str) -> tuple[Part, int]:
    """What lies after its last packet is another part, unless it could be the format's own index."""
    end, holes = stretch.stop, []
    if places := packet_places(content, stretch):
        last, usual = places[-1], max(map(len, places[:-1] or places))
        reach = last.start + min(len(last), 2 * usual)  # a parser takes whatever follows for part of its last packet
        following = next(content.matches(ANY_SIGNATURE, max(last.start, places[0].stop) + 1, end), end)
        following = next(content.matches(TRANSPORT, last.start + 1, following), following)
        if kind != "mpeg":  # whose own sound is such frames, not all of which have a place
            found = frames.resume(content, last.start + 1 if kind == "flac" else reach, following)
            # Inside the last packet, bytes may by chance look like one frame that ends with the file.
            following = min(following, found) if found >= last.stop or end - found > 2 * _TRAILER else following
        unexplained = after_tags(content, reach) + _TRAILER + _INDEXED * len(places) < following
        # A FLAC's ruined end is kept, since its header says how much silence should stand in.
        other = unexplained and (kind != "flac" or guess(content, range(reach, following)) not in (None, "flac"))
        end = reach if other else following
        # FFmpeg skips in silence to an AVI's next chunk, and takes a FLAC without its first frames for a late one.
        gaps = (before.stop for before, after in pairwise(places) if after.start > before.stop + 9)
        holes = [at - stretch.start for at in gaps if kind == "avi" and not _AVI_CHUNK.match(content.at(at, 9))]
    if kind == "flac" and not _starts_late(content, stretch.start):
        holes = [0]
    return Part(holes=holes).add(range(stretch.start, end)), end


def _starts_late(content: Content, start: int) -> bool:
    """Whether a FLAC's metadata is followed by a whole frame that is not number 0."""
    place, last = start + 4, False
    while not last and len(head := content.at(place, 4)) == 4:
        place, last = place + 4 + int.from_bytes(head[1:], "big"), head[0] > 127
    return bool(_FLAC_FRAME.match(head := content.at(place, 5)) and any(head[4:]))
