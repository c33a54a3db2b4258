"""WAV and its kin, where one number in the header says how much sound follows, and may be wrong."""

import re
import struct
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from .content import Content, Part
from .frames import starts_here
from .signatures import SIGNATURES, after_zeros, is_boundary


class _Chunks(NamedTuple):
    first: int  # the place of the first
    header: str  # how a chunk's name and size are packed
    align: int = 2
    counted: int = 0  # how many bytes of its own header a chunk's size includes
    preamble: int = 0  # bytes of the sound's chunk that come before the sound


_CHUNKS = {
    "wav": _Chunks(12, "<4sI"),
    "rifx": _Chunks(12, ">4sI"),
    "rf64": _Chunks(12, "<4sI"),
    "aiff": _Chunks(12, ">4sI", preamble=8),
    "caf": _Chunks(8, ">4sQ", align=1, preamble=4),
    "w64": _Chunks(40, "<16sQ", align=8, counted=24),
}
FORMATS = (*_CHUNKS, "au", "nist")
_KNOWN = re.compile(rb"LIST|list|id3 |ID3 |cue |smpl|bext|iXML|_PMX|JUNK|PEAK|COMM|ANNO|NAME|MARK|APPL|info|pakt|free")
_PADDING = 4096  # bytes of zeros that a writer may leave after the sound
_CRUMBS = 16  # bytes too few to be sound that a header forgot
_MOST_CHUNKS = 64  # after the sound
_METADATA = 1 << 20  # bytes at a file's end in which chunks are looked for

_Field = tuple[int, str, int]  # where the sound's size is, its packing, and what it counts besides


def _walk(content: Content, place: int, form: _Chunks | None) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, start and size, for as long as they look like chunks."""
    while form and len(head := content.at(place, width := struct.calcsize(form.header))) == width:
        name, size = struct.unpack(form.header, head)
        if not re.match(rb"[ -~]{4}", name):
            return
        yield name[:4], place + width, (size := max(size - form.counted, 0))
        place += width + size + -size % form.align


def _locate(content: Content, start: int, kind: str) -> tuple[int, _Field | int] | None:
    """Where the sound begins, and its size: a field, or for NIST's text the number itself."""
    if kind == "au":
        return start + max(int.from_bytes(content.at(start + 4, 4), "big"), 24), (start + 8, ">I", 0)
    if kind == "nist":
        text, size = content.at(start, 1024), 1
        for name in (b"sample_count", b"channel_count", b"n_bytes"):
            size *= int(count[1]) if (count := re.search(name + rb" -\w+ (\d{1,12})", text)) else 0
        return start + int(text.split()[1]), 0 if b"embedded" in text else size  # a compressed size is not stated
    form = _CHUNKS[kind]
    for name, place, _ in _walk(content, start + form.first, form):
        if name in (b"data", b"SSND"):
            packing = form.header[0] + form.header[-1]
            field = place - struct.calcsize(packing), packing, form.counted + form.preamble
            return place + form.preamble, (start + 28, "<Q", 0) if kind == "rf64" else field
    return None


def _stated(content: Content, field: _Field | int) -> int:
    """The sound's size; 0 for a placeholder, as a pipe gets."""
    if isinstance(field, int):
        return field
    (size,) = struct.unpack(field[1], content.at(field[0], struct.calcsize(field[1])))
    placeholder = size >= 1 << 62 or 0x7EFF0000 <= size <= 0x80000010 or 0xFFFFFF00 <= size < 1 << 32
    return 0 if placeholder else max(size - field[2], 0)


def _after_chunks(content: Content, place: int, form: _Chunks | None) -> int | None:
    """The boundary that whole chunks lead to from here, if they do. Not every writer pads them."""
    chunks, align = islice(_walk(content, place, form), _MOST_CHUNKS), form.align if form else 1
    ends = [place, *(start + size + padding for _, start, size in chunks for padding in (-size % align, 0))]
    return next((end for end in ends if is_boundary(content, end) or starts_here(content, end)), None)


def _end_if_true(content: Content, place: int, length: int, kind: str) -> int | None:
    """Where the file ends, if what follows the stated sound is not more sound."""
    form = _CHUNKS.get(kind)
    for after in (place + (-length % form.align if form else 0), place):
        if (end := _after_chunks(content, after, form)) is not None:
            return end
        if form and _KNOWN.match(content.at(after, 4)):
            return content.find(SIGNATURES[kind], after)
    if 0 <= content.size - place <= _CRUMBS:
        return content.size
    after = after_zeros(content, place)
    return after if 0 <= after - place <= _PADDING and is_boundary(content, after) else None


def take(content: Content, start: int, kind: str) -> tuple[Part, int]:
    """The recording that begins at `start`, with a true header, and where it ends."""
    part = Part(format="nistsphere" if kind == "nist" else None)
    if content.size - start < 36 or not (sound := _locate(content, start, kind)) or sound[0] > content.size:
        return part.add(range(start, end := content.find(SIGNATURES[kind], start + 1))), end
    first, field = sound
    if (stated := _stated(content, field)) and (end := _end_if_true(content, first + stated, stated, kind) or 0):
        return part.add(range(start, end if kind in _CHUNKS else first + stated)), end

    # The sound goes on until metadata that leads to the next file, or to the end.
    end = content.find(SIGNATURES[kind], first)
    base = max(first, end - _METADATA)
    names = re.finditer(_KNOWN.pattern + rb"|TAG|ID3[\2-\4]\0", content.at(base, end - base))
    places = [base + match.start() for match in names][-_MOST_CHUNKS:]
    stop = next((place for place in places if _after_chunks(content, place, _CHUNKS.get(kind))), end)
    part.stated = stated / (stop - first) if stop > first else None
    whole = {"aiff": [(start + 4, ">I", end - start - 8)], "w64": [(start + 16, "<Q", end - start)]}.get(kind, [])
    for place, packing, size in [] if isinstance(field, int) else [*whole, (*field[:2], stop - first + field[2])]:
        width = struct.calcsize(packing)
        part.add(range(start, place)).add(struct.pack(packing, min(size, 256**width - 1)))
        start = place + width
    return part.add(range(start, end if kind in _CHUNKS else stop)), end
