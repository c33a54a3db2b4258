"""MP3 and ADTS AAC: bare frames with no timestamps, so lost time must be worked out from lost bytes."""

import re
from functools import lru_cache
from typing import NamedTuple

from ..limits import check_length
from .content import Content, Part
from .signatures import ID3, after_tags, after_zeros, format_at

_KBPS = {  # by whether it is MPEG-1, and the layer
    (True, 1): range(32, 449, 32),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_AAC_RATES = (96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350)
_CANDIDATE = re.compile(rb"\xff[\xe2-\xfd]|ID3")
_CHAIN = 4  # frames in a row that chance does not give
_NEARBY = 8192  # bytes either side of a hole whose frames say how much time a byte is


class _Frame(NamedTuple):
    size: int
    seconds: float
    kind: tuple[str, int, int]  # FFmpeg's name for the format, then what stays the same through a recording


class _Hole(NamedTuple):
    before: range  # the last frame, whose own end is in doubt
    lost: range


@lru_cache(maxsize=1024)
def _mpeg(second: int, third: int) -> _Frame | None:
    version, layer, speed, pitch = second >> 3 & 3, 4 - (second >> 1 & 3), third >> 4, third >> 2 & 3
    if second < 0xE0 or version == 1 or layer == 4 or speed in (0, 15) or pitch == 3:
        return None
    rate = (44100, 48000, 32000)[pitch] // {3: 1, 2: 2, 0: 4}[version]
    samples, slot = (384, 4) if layer == 1 else (576 if layer == 3 and version != 3 else 1152, 1)
    slots = samples * 125 * _KBPS[version == 3, layer][speed - 1] // (rate * slot) + (third >> 1 & 1)
    return _Frame(slots * slot, samples / rate, ("mp3", rate, layer))


def _frame(content: Content, place: int) -> _Frame | None:
    head = content.at(place, 7)
    if len(head) < 7 or head[0] != 0xFF:
        return None
    if head[1] & 0xF6 != 0xF0:
        return _mpeg(head[1], head[2])
    size, index = int.from_bytes(head[3:6], "big") >> 5 & 0x1FFF, head[2] >> 2 & 15
    if size < 8 or index >= len(_AAC_RATES):
        return None
    return _Frame(size, 1024 / _AAC_RATES[index], ("aac", head[2] & 0xFD, head[3] >> 6))


def starts_here(content: Content, place: int) -> bool:
    """Whether frames of one kind follow each other from here, for a while or to the end."""
    first = _frame(content, place)
    for count in range(_CHAIN):
        if count and (place == content.size or count > 1 and after_tags(content, place) > place):
            break
        if not first or not (frame := _frame(content, place)) or frame.kind != first.kind:
            return False
        place += frame.size
    return True


def resume(content: Content, place: int, stop: int | None = None) -> int:
    """The next frames or ID3 tag before `stop`, or the file's end."""
    for found in content.matches(_CANDIDATE, place, stop):
        if starts_here(content, found) or ID3.match(content.at(found, 10)) and after_tags(content, found) > found:
            return found
    return content.size


def _index(content: Content, place: int) -> int | None:
    """If this frame is an MP3's index, the frames that it says follow, or 0."""
    head = content.at(place, 56)
    if head[36:40] == b"VBRI":
        return int.from_bytes(head[50:54], "big")
    if (b"Xing" in head or b"Info" in head) and (tag := re.match(rb"(?s).{6}\0+(?:Xing|Info)\0\0\0(.)(....)", head)):
        return int.from_bytes(tag[2], "big") if tag[1][0] & 1 else 0
    return None


def take(content: Content, start: int, first: int, max_seconds: float) -> tuple[Part, int]:
    """The recording whose first frame is at `first`, and where it ends. What lies from `start` to there is lost."""
    model = _frame(content, first)
    assert model
    stated = _index(content, first)
    part = Part(format=model.kind[0], indexed=bool(stated))
    runs: list[range | _Hole] = [_Hole(range(0), range(start, first))] if first > start and stated is None else []
    sizes: dict[int, int] = {}  # of the frames, for each _NEARBY bytes
    counts: dict[int, int] = {}
    found, place, run, last = -(stated is not None), first, first, range(0)
    while place < content.size:
        frame = _frame(content, place)
        if frame and frame.kind == model.kind and place + frame.size <= content.size:
            if place > first and _index(content, place) is not None:
                break
            last, found, near = range(place, place + frame.size), found + 1, place // _NEARBY
            sizes[near], counts[near] = sizes.get(near, 0) + frame.size, counts.get(near, 0) + 1
            if found % 256 == 0:
                check_length(found * model.seconds - 1, max_seconds)
            place = last.stop
            continue
        if starts_here(content, place) or format_at(content, place):
            break
        runs.append(range(run, place))
        if (after := after_tags(content, place)) > place:
            run = place = after
            if stated:
                break
            last = range(0)
            continue
        after = resume(content, last.start + 1 if last else place + 1)
        if after < place:  # the last frame was cut short, and other frames begin inside it
            runs[-1], found, place, last = range(run, last.start), found - 1, last.start, range(0)
            frame = _frame(content, place)
        follows = _frame(content, after)
        goes_on = bool(follows and follows.kind == model.kind and _index(content, after) is None)
        tail = content.at(max(after - 512, place), min(after - place, 512))
        if not goes_on and (after - place < 7 and tail[:1] == b"\xff" or frame and place + frame.size > after):
            part.cut = True
        elif goes_on or not (b"APETAGEX" in tail or after - place < 512 and after_zeros(content, place) >= after):
            if not goes_on and stated and found >= stated:  # it is whole, so this is something else
                run = place = after if after - place < _NEARBY // 4 else place
                break
            runs.append(_Hole(last, range(place, after)))
        run = place = after
        if not goes_on:
            break
    runs.append(range(run, place))

    def estimate(hole: range) -> float:
        near = {edge // _NEARBY + step for edge in (hole.start, hole.stop) for step in (-1, 0)} & sizes.keys()
        return len(hole) * sum(counts[i] for i in near) / sum(sizes[i] for i in near) if near else 0

    losses = [estimate(run.lost) for run in runs if isinstance(run, _Hole)]
    missing = stated - found if stated else -1
    if sum(losses) and 0 <= missing <= 2 * sum(losses) + (2 if part.cut else found):  # the index knows better
        losses = [loss * missing / sum(losses) for loss in losses]
    check_length((found + sum(losses)) * model.seconds - 1, max_seconds)
    spare = range(first, first + model.size)
    if stated is not None and (second := _frame(content, spare.stop)):
        spare = range(spare.stop, min(spare.stop + second.size, content.size))
    _splice(part, runs, losses, spare)
    return part, place


def _splice(part: Part, runs: list[range | _Hole], losses: list[float], spare: range) -> None:
    """Copies of a whole frame stand in for the lost ones, so that FFmpeg's clock and its trimming stay right."""
    owed, remaining = 0.0, iter(losses)
    for run in runs:
        if isinstance(run, range):
            part.add(run)
            continue
        owed += next(remaining)
        count = max(round(owed), 0) if part.size else int(owed)  # a captured stream begins inside a frame
        owed -= count if part.size else owed
        start = part.size - len(run.before)
        for _ in range(count):
            part.add(run.before or spare)
        part.blanks.append(range(start, part.size))
