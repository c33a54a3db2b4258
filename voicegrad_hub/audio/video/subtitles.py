"""Carrying subtitles into another container. MP4 and Matroska have no form of text in common."""

from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from av import Packet
    from av.container import OutputContainer
    from av.stream import Stream
    from av.subtitles.stream import SubtitleStream

Rewrite = Callable[["Packet"], "Packet | None"]

# The forms that each container takes as they are. Any other text is rewritten in the first.
_HELD = {
    "mp4": ("mov_text", "dvd_subtitle"),
    "mov": ("mov_text",),
    "webm": ("webvtt",),
    "matroska": ("subrip", "ass", "webvtt", "dvd_subtitle", "dvb_subtitle", "hdmv_pgs_subtitle"),
}


def add_subtitles(output: "OutputContainer", track: "SubtitleStream") -> tuple["Stream", Rewrite | None] | None:
    """The new track, and what to do to each packet; or None for pictures of text that the container cannot hold."""
    import av

    if not track.codec_context:
        return None
    held = _HELD[output.format.name]
    if track.codec_context.codec.canonical_name in held:
        return output.add_stream_from_template(track), None
    if not track.codec_context.codec.text_sub:
        return None
    decoder = track.codec_context
    decoder.open()
    new = output.add_stream(held[0], time_base=Fraction(1, 1000))
    assert isinstance(new, av.subtitles.stream.SubtitleStream)
    new.codec_context.subtitle_header = decoder.subtitle_header

    def rewrite(packet: "Packet") -> "Packet | None":
        with suppress(av.FFmpegError):  # a line that cannot be decoded is one that no player showed
            if (lines := decoder.decode2(packet)) and (text := new.codec_context.encode_subtitle(lines)).size:
                text.time_base, text.pts, text.dts = packet.time_base, packet.pts, packet.dts
                text.duration = packet.duration
                return text
        return None

    return new, rewrite
