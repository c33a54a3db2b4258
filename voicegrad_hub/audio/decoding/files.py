"""Audio files as streams of blocks. The content decides the format, and nothing but the file itself is opened."""

from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np
import soundfile

from ...support.errors import AudioError
from ..mel import Samples
from .containers.content import Content, Part, Spliced
from .containers.signatures import format_at
from .limits import TooLong, check_length
from .report import Report
from .splitting import split
from .surveying import Unreadable, kind_of, open_part
from .timeline import BLOCK, RESTARTS_ITS_CLOCK, Block, Timeline, stated_end

_WILD = 1e12  # a third of random floats are larger
_MARGIN = 32  # frames either side of a wild one


class Recording:
    """An open file. Its errors give a cause that the caller puts the file's name to."""

    def __init__(self, file: IO[bytes], max_seconds: float) -> None:
        self._content, self._max_seconds = Content(file), max_seconds
        if not self._content.size:
            raise AudioError("it is empty")
        if format_at(self._content, 0) in ("flac", "matroska", "ogg"):  # finding their parts reads the whole file
            self._check_length(Part().add(range(self._content.size)))
        self._parts = list(split(self._content, max_seconds))
        self.tracks, self.usual_track = 1, 1  # counted from 1; the usual one is a player's choice
        for part in self._parts:
            if sound := self._open_wav(part):
                with sound:
                    check_length(sound.frames / sound.samplerate, max_seconds)
                continue
            self._check_length(part)
            with suppress(Unreadable), open_part(self._content, part) as container:
                if len(tracks := container.streams.audio) > self.tracks:
                    best = container.streams.best("audio")
                    self.tracks = len(tracks)
                    self.usual_track = next((i for i, track in enumerate(tracks, 1) if track is best), 1)

    def blocks(self, track: int, report: Report) -> Iterator[Block]:
        failure = None
        for part in self._parts:
            began = report.seconds
            try:
                for rate, block in self._decode(part, track, report):
                    report.seconds += len(block) / rate
                    yield rate, block
            except Unreadable as error:
                failure = failure or error
                report.unread.append((began, part.size))
            if part.stated and (found := report.seconds - began):
                report.misstated(found * part.stated, found)
        if failure and not report.seconds:
            raise failure

    def _open_wav(self, part: Part) -> soundfile.SoundFile | None:
        """None for other formats, for a codec that only FFmpeg knows, and for more than the header can count."""
        file = Spliced(self._content, part)
        if (head := file.read(12) or b"")[:4] == b"RIFF" and head[8:] == b"WAVE" and part.size < 1 << 32:
            file.seek(0)
            with suppress(soundfile.SoundFileError):
                if (sound := soundfile.SoundFile(file)).frames:
                    return sound
                sound.close()
        return None

    def _check_length(self, part: Part) -> None:
        """A header may be wrong, so one that states too much is believed once there is a packet past the limit."""
        import av

        with suppress(Unreadable, av.FFmpegError, IndexError), open_part(self._content, part) as container:
            if not container.streams.audio or kind_of(container) in RESTARTS_ITS_CLOCK:
                return
            stream = container.streams.audio[0]
            start, tick = (container.start_time or 0) / av.time_base, float(stream.time_base or 0)
            if tick and (stated_end(container, stream) or 0) - start > self._max_seconds:
                with suppress(av.FFmpegError, OverflowError):
                    container.seek(int((start + self._max_seconds) / tick), stream=stream)
                for packet in container.demux(stream):
                    check_length((packet.pts or 0) * tick - start - 0.1, self._max_seconds)

    def _decode(self, part: Part, track: int, report: Report) -> Iterator[Block]:
        if sound := self._open_wav(part):
            with sound:
                try:
                    while len(block := sound.read(BLOCK, dtype="float32", always_2d=True)):
                        yield from _tamed(sound.samplerate, block, report)
                except soundfile.SoundFileError as error:
                    raise Unreadable("it is truncated or damaged") from error
            return
        with open_part(self._content, part) as container:
            if not (tracks := container.streams.audio):
                raise Unreadable("it has no sound track, or it is truncated")
            stream = tracks[track - 1 if track <= len(tracks) else 0]
            if not stream.codec_context:
                raise Unreadable("its sound is in an unknown codec, or it is truncated")
            timeline = Timeline(container, stream, part, report, self._max_seconds)
            floats = stream.codec_context.name.startswith("pcm_f")
            for rate, block in timeline:
                yield from _tamed(rate, block, report) if floats else [(rate, block)]
            if not timeline.last:
                raise Unreadable("it holds no samples, or it is truncated or damaged")


def check_start(file: IO[bytes], max_seconds: float) -> None:
    """Refuse a stream whose first bytes are already too long."""
    try:
        Recording(file, max_seconds)
    except TooLong:
        raise
    except AudioError:
        pass  # the rest may make sense of them


def _tamed(rate: int, block: Samples, report: Report) -> Iterator[Block]:
    """Silence the floats that other bytes have overwritten. A NaN alone is a program's fault, and is refused later."""
    if np.abs(block).max(initial=0) < _WILD:
        yield rate, block
        return
    wild = (np.isfinite(block) & (np.abs(block) >= _WILD)).any(axis=1)
    ruined = np.convolve(wild, np.ones(2 * _MARGIN + 1))[_MARGIN:-_MARGIN] > 0
    if wild.sum() < 2 or ruined.all() and not report.seconds:
        yield rate, block
        return
    edges = np.flatnonzero(np.diff(ruined)) + 1
    for run, lost in zip(np.split(block, edges), ruined[np.r_[0, edges]], strict=True):
        if lost:
            report.damaged(len(run) / rate)
        yield rate, np.zeros_like(run) if lost else run
