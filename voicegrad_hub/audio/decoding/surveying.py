"""FFmpeg's own view of some bytes: their format, and where its packets lie."""

from contextlib import suppress
from typing import TYPE_CHECKING

from ...support.errors import AudioError
from .containers.content import Content, Part, Spliced

if TYPE_CHECKING:
    from av.container import InputContainer

# FFmpeg's readers for files that hold their own sound. Playlists, concat scripts and the like are not among them.
_CONTAINERS = "aac,ac3,aiff,amr,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,ogg,w64,wav,wv"


class Unreadable(AudioError):
    """A part with no sound to be had from it."""


def open_part(content: Content, part: Part) -> "InputContainer":
    import av

    options = {"format_whitelist": _CONTAINERS, "protocol_whitelist": "none"}
    try:
        return av.open(Spliced(content, part), "r", part.format, container_options=options, metadata_errors="ignore")
    except (av.FFmpegError, ValueError) as error:
        raise Unreadable("it is not audio in a known format, or its header is damaged or truncated") from error


def kind_of(container: "InputContainer") -> str:
    return container.format.name.split(",")[0]


def guess(content: Content, stretch: range) -> str | None:
    """FFmpeg's name for the format."""
    with suppress(Unreadable), open_part(content, Part().add(stretch)) as container:
        return kind_of(container)
    return None


def packet_places(content: Content, stretch: range) -> list[range]:
    """Those of every track, in order, counted from the start of the content."""
    import av

    places = []
    with suppress(Unreadable, av.FFmpegError, IndexError), open_part(content, Part().add(stretch)) as container:
        for packet in container.demux():
            if packet.size and packet.pos is not None:
                places.append(range(stretch.start + packet.pos, stretch.start + packet.pos + packet.size))
    return sorted(places, key=lambda place: place.start)
