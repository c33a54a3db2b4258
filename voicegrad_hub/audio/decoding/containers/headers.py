"""WAV and its kin, where one number in the header says how much sound follows, and may be wrong."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from .content import Content, Part
from .signatures import ID3, SIGNATURES, after_tags, after_zeros, format_at


@dataclass(frozen=True)
class _Chunks:
    first: int  # the place of the first
    size: str  # how a size is packed
    sound: bytes = b"data"
    align: int = 2
    name: int = 4  # bytes
    counted: int = 0  # how many bytes of its own header a chunk's size includes

    @property
    def header(self) -> int:
        return self.name + struct.calcsize(self.size)


_CHUNKS = {
    "wav": _Chunks(12, "<I"),
    "rifx": _Chunks(12, ">I"),
    "rf64": _Chunks(12, "<I"),
    "aiff": _Chunks(12, ">I", b"SSND"),
    "caf": _Chunks(8, ">Q", align=1),
    "w64": _Chunks(40, "<Q", align=8, name=16, counted=24),
}
FORMATS = (*_CHUNKS, "au", "nist")
_KNOWN = re.compile(rb"LIST|list|id3 |ID3 |cue |smpl|bext|iXML|_PMX|JUNK|PEAK|COMM|ANNO|NAME|MARK|APPL|info|pakt|free")
_PADDING = 4096  # bytes of zeros that a writer may leave after the sound
_CRUMBS = 16  # bytes too few to be sound that a header forgot
_MOST_CHUNKS = 64  # after the sound
_METADATA = 1 << 20  # bytes at a file's end in which chunks are looked for


class _Sound(NamedTuple):
    start: int
    stated: int | None  # bytes; None for a placeholder, as a pipe gets
    field: tuple[int, str, int] | None = None  # where the size is, its packing, and what it counts besides


def _walk(content: Content, place: int, end: int, form: _Chunks) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, start and size, for as long as they look like chunks."""
    while place + form.header <= end and re.match(rb"[ -~]{4}", head := content.at(place, form.header)):
        size = max(struct.unpack(form.size, head[form.name :])[0] - form.counted, 0)
        yield head[:4], place + form.header, size
        place += form.header + size + -size % form.align


def _stated(size: int) -> int | None:
    placeholder = size == 0 or size >= 1 << 62 or 0x7EFF0000 <= size <= 0x80000008 or 0xFFFFFF00 <= size < 1 << 32
    return None if placeholder else size


def _locate(content: Content, start: int, kind: str) -> _Sound | None:
    if kind == "au":
        offset, size = struct.unpack(">II", content.at(start + 4, 8))
        return _Sound(start + offset, _stated(size), (start + 8, ">I", 0)) if offset >= 24 else None
    if kind == "nist":
        text = content.at(start, 1024)
        counts = [
            re.search(name + rb" -\w+ (\d{1,12})", text) for name in (b"sample_count", b"channel_count", b"n_bytes")
        ]
        frames, channels, width = (int(count[1]) if count else 0 for count in counts)
        size = 0 if b"embedded" in text else frames * channels * width  # a compressed file's size is not stated
        return _Sound(start + int(text.split()[1]), size or None)
    form = _CHUNKS[kind]
    for name, place, size in _walk(content, start + form.first, content.size, form):
        if name == form.sound:
            if kind == "rf64":
                return _Sound(place, _stated(struct.unpack("<Q", content.at(start + 28, 8))[0]), (start + 28, "<Q", 0))
            preamble = {"aiff": 8, "caf": 4}.get(kind, 0)
            field = place - struct.calcsize(form.size), form.size, form.counted + preamble
            return _Sound(place + preamble, _stated(max(size - preamble, 0)), field)
    return None


def _is_boundary(content: Content, place: int, end: int) -> bool:
    """Whether the file ends here, or a tag or another file begins."""
    if place > end:
        return False
    if place == end or format_at(content, place) or ID3.match(content.at(place, 10)):
        return True
    return (after := after_tags(content, place)) > place and _is_boundary(content, after, end)


def _after_chunks(content: Content, place: int, end: int, form: _Chunks | None) -> int | None:
    """The boundary that whole chunks lead to from here, if they do."""
    if _is_boundary(content, place, end):
        return place
    if not form:
        return None
    for _, start, size in islice(_walk(content, place, end, form), _MOST_CHUNKS):
        for after in (start + size + -size % form.align, start + size):
            if _is_boundary(content, after, end):
                return after
    return None


def _end_if_true(content: Content, place: int, length: int, kind: str) -> int | None:
    """Where the file ends, if what follows the stated sound is not more sound."""
    form, size = _CHUNKS.get(kind), content.size
    if place > size:
        return None
    for after in (place + (-length % form.align if form else 0), place):  # not every writer pads
        if (end := _after_chunks(content, after, size, form)) is not None:
            return end
        if form and _KNOWN.match(content.at(after, 4)):
            return content.find(SIGNATURES[kind], after)
    if size - place <= _CRUMBS:
        return size
    after = after_zeros(content, place)
    return after if after - place <= _PADDING and _is_boundary(content, after, size) else None


def _true_end(content: Content, start: int, end: int, form: _Chunks | None) -> int:
    """Where sound of unknown length gives way to metadata."""
    base = max(start, end - _METADATA)
    names = re.finditer(_KNOWN.pattern + rb"|TAG|ID3[\2-\4]\0", content.at(base, end - base))
    for match in list(names)[-_MOST_CHUNKS:]:
        if _after_chunks(content, base + match.start(), end, form) is not None:
            return base + match.start()
    return end


def take(content: Content, start: int, kind: str) -> tuple[Part, int]:
    """The recording that begins at `start`, with a true header, and where it ends."""
    part = Part(format="nistsphere" if kind == "nist" else None)
    sound = _locate(content, start, kind) if content.size - start >= 36 else None
    if not sound or sound.start > content.size:
        end = content.find(SIGNATURES[kind], start + 1)
        return part.add(range(start, end)), end
    if sound.stated and (stop := _end_if_true(content, sound.start + sound.stated, sound.stated, kind)):
        return part.add(range(start, stop if kind in _CHUNKS else sound.start + sound.stated)), stop

    end = content.find(SIGNATURES[kind], sound.start)
    length = _true_end(content, sound.start, end, _CHUNKS.get(kind)) - sound.start
    if sound.stated and length:
        part.stated = sound.stated / length
    stop = end if kind in _CHUNKS else sound.start + length
    fields = {"w64": [(start + 16, "<Q", stop - start)], "rf64": [(start + 20, "<Q", stop - start - 8)]}.get(kind, [])
    if kind in ("wav", "rifx", "aiff"):
        fields = [(start + 4, _CHUNKS[kind].size, stop - start - 8)]
    if sound.field:
        fields.append((sound.field[0], sound.field[1], length + sound.field[2]))
    for place, packing, value in fields:
        width = struct.calcsize(packing)
        part.add(range(start, place)).add(struct.pack(packing, min(value, 256**width - 1)))
        start = place + width
    return part.add(range(start, stop)), end
