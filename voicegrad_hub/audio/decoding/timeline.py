"""Keeping each sound at its time: what is lost becomes silence of the same length, and is reported."""

import re
from collections import deque
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..mel import Samples
from ..video.footage import is_film
from .containers.content import Part
from .limits import check_length, check_rate
from .packets import Decoded, decoded, retimed
from .report import Report
from .surveying import kind_of

if TYPE_CHECKING:
    from av import AudioStream
    from av.container import InputContainer

Block = tuple[int, Samples]
"""A sample rate, and (frames, channels) at that rate."""

BLOCK = 1 << 16  # frames
RESTARTS_ITS_CLOCK = ("mpeg", "mpegts")
_STATES_ITS_LENGTH = ("aiff", "caf", "flac", "matroska", "mov", "ogg")
_JITTER = 0.08  # seconds; a smaller jump in the timestamps means nothing
_ROUNDING = 0.002  # seconds; the same near damage, and where timestamps count samples
_WARY = 1.0  # seconds after damage in which the loss may show in the timestamps
_SLACK = 0.2  # seconds by which codecs' padding may make a whole file seem short
_RESTART = 60.0  # seconds; a longer jump in a broadcast's clock is a join, not a loss


def stated_end(container: "InputContainer", stream: "AudioStream") -> float | None:
    """When the file says that its sound ends, in seconds."""
    if stream.duration and stream.time_base:
        start = 0 if kind_of(container) == "flac" else stream.start_time or 0
        return float((start + stream.duration) * stream.time_base)
    if tagged := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):  # Matroska
        return 3600 * int(tagged[1]) + 60 * int(tagged[2]) + float(tagged[3])
    return container.duration / 1e6 if container.duration and len(container.streams) == 1 else None


class Timeline:
    """One track of one part."""

    def __init__(
        self, container: "InputContainer", stream: "AudioStream", part: Part, report: Report, max_seconds: float
    ) -> None:
        self.part, self.report, self.max_seconds, self.kind = part, report, max_seconds, kind_of(container)
        self.end = stated_end(container, stream) if self.kind in _STATES_ITS_LENGTH or part.indexed else None
        self.sounds = decoded(container, stream, part)
        if self.kind == "ogg":
            self.sounds = retimed(self.sounds, part.holes, self.end)
        # Beside a picture, sound that starts late keeps its place.
        self.clock = (container.start_time or 0) / 1e6 if container.streams.video else None
        self.beside_picture = any(map(is_film, container.streams.video))
        self.start = float((stream.start_time or 0) * (stream.time_base or 0))
        self.shift = self.earlier_shift = 0.0  # from the file's clock to ours, which never goes back
        self.drift = 0.0  # how far the last timestamp was from our clock
        self.wary_until = -np.inf
        self.last: Decoded | None = None  # that had sound

    def __iter__(self) -> Iterator[Block]:
        holes, began = deque(self.part.holes), self.report.seconds
        lost: Decoded | None = None
        first: Decoded | None = None
        for sound in self.sounds:
            after_hole = False
            while holes and sound.place >= holes[0]:
                after_hole, _ = True, holes.popleft()
            if self.clock is None and sound.time is not None:
                self.clock = sound.time if sound.block is not None else max(sound.time, self.start)
                if after_hole and self.kind != "mpegts" and sound.time < (self.end or _RESTART):
                    self.clock = min(self.clock, 0.0)
            if sound.block is None:
                lost = sound if sound.time is not None or not lost else lost
                continue
            check_rate(sound.rate)
            self.clock = self.clock or 0.0
            damaged = bool(lost or after_hole and self.kind != "flac")
            if damaged:
                self.report.damaged()
                self.wary_until = self.clock + _WARY
            if gap := self._gap(sound):
                # A fragmented MP4 starts its sound with its late picture by making the first packet last longer.
                under_way = self.last is not None and (self.kind != "mov" or self.last is not first)
                yield from self._silence(gap, sound, reported=damaged or after_hole or under_way)
            if self.beside_picture and sound.time is not None:
                self.report.stamped(sound.time)
            block, lost, self.last, first = sound.block, None, sound, first or sound
            if self.kind == "mov" and self.end and self.clock < self.end:
                block = block[: round((self.end - self.clock) * sound.rate)]  # AAC pads its last frame
            self.clock += len(block) / sound.rate
            yield sound.rate, block
        yield from self._finish(lost or (Decoded(None, 0, holes[0]) if holes else None), began)

    def _gap(self, sound: Decoded) -> float:
        """The silence that must come before this sound."""
        if sound.time is None or self.clock is None or sound.place >= (self.part.untimed or np.inf):
            return 0.0
        gap = sound.time + self.shift - self.clock
        if self.kind in RESTARTS_ITS_CLOCK and self.last and abs(gap) > _JITTER:
            if abs(sound.time + self.earlier_shift - self.clock) < _JITTER:  # the last jump was one bad timestamp
                self.shift = self.earlier_shift
                return 0.0
            if not -_JITTER < gap < _RESTART:
                if gap > 0:
                    self.report.remarks.append(f"its clock jumps at {self.report.seconds:.1f} s, which was ignored")
                self.earlier_shift, self.shift = self.shift, self.shift - gap
                return 0.0
        if self.end and sound.time > self.end + _SLACK and self.clock < self.end - _SLACK:
            return 0.0  # a damaged timestamp
        exact = self.kind == "flac" or self.clock <= self.wary_until
        if self.kind == "mpegts" and abs(self.drift) < _ROUNDING and gap > sound.seconds - _ROUNDING:
            exact = True  # a broadcast loses whole packets, and leaves no other trace of them
        self.drift = 0.0 if gap > (_ROUNDING if exact else _JITTER) else gap
        return gap - self.drift

    def _silence(self, seconds: float, like: Decoded, reported: bool = True) -> Iterator[Block]:
        assert like.block is not None and self.clock is not None
        check_length(seconds, self.max_seconds)
        if reported:
            self.report.damaged(seconds)
        for left in range(round(seconds * like.rate), 0, -BLOCK):
            yield like.rate, np.zeros((min(left, BLOCK), like.block.shape[1]), np.float32)
        self.clock += seconds

    def _finish(self, lost: Decoded | None, began: float) -> Iterator[Block]:
        """A ruined end becomes silence. One that was cut off is only reported."""
        if not self.last or self.clock is None or self.part.stated:
            return
        found, missing = self.report.seconds - began, (self.end or self.clock) - self.clock
        slack = _ROUNDING if self.kind == "flac" or lost or self.part.cut or self.part.ruined_end else _SLACK
        ruined = 0.0
        if lost and lost.time is not None and not self.part.cut:
            ruined = lost.time + self.shift + lost.seconds - self.clock
            ruined = min(ruined, missing if self.end else found)
        unread = self.part.size - self.last.place  # bytes, which at the rate so far may hold what is missing
        fits = self.kind == "flac" and missing < max(found * unread / self.part.size, 3 * self.last.seconds)
        if fits or self.part.ruined_end and missing < found:
            ruined = missing
        if ruined > _ROUNDING:
            yield from self._silence(ruined, self.last)
            found, missing = found + ruined, missing - ruined
        if missing > slack and self.kind != "ogg":
            self.report.misstated(found + missing, found)
        elif self.part.cut and not self.part.ruined_end:
            self.report.truncated(f"it breaks off at {self.report.seconds:.1f} s")
        elif (lost or self.part.ruined_end) and not self.end:
            self.report.damaged()
