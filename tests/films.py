"""Small videos, and what is in them."""

import re
from fractions import Fraction

import av
import numpy as np

CHAPTERS = [(0.0, 1.0, "Start"), (1.0, 2.0, "Énd")]
LINES = [(0.5, 0.5, "Hello"), (1.25, 0.5, "Wörld")]
_ASS = b"[Script Info]\nScriptType: v4.00+\n\n[V4+ Styles]\nFormat: Name, Fontsize\nStyle: Default,16\n"
TITLE = "Ada Smith at home"
_MS = Fraction(1, 1000)


def film(
    path, audio, rate=48_000, video="libx264", sound="aac", delay=0.0, gap=0.0, tracks=1, extras=False, attached=()
):
    """`audio` is (samples, channels). It starts `delay` seconds late, and has a `gap` in its timestamps halfway.

    `extras` are a rotation, subtitles, chapters and titles. `attached` are (name, type, content).
    """
    layout = {1: "mono", 2: "stereo", 6: "5.1"}[audio.shape[1]]
    with av.open(str(path), "w") as output:
        picture = output.add_stream(video, rate=25, width=32, height=16)
        sounds = [output.add_stream(sound, rate=rate, layout=layout) for _ in range(tracks)]
        packets = []
        for attachment in attached:
            output.add_attachment(*attachment)
        if extras:
            for part in (output, picture, *sounds):
                part.metadata["title"] = TITLE
            picture.set_display_rotation(90)
            output.set_chapters(
                [
                    {"id": n, "start": int(a / _MS), "end": int(b / _MS), "time_base": _MS, "metadata": {"title": text}}
                    for n, (a, b, text) in enumerate(CHAPTERS, 1)
                ]
            )
            packets += _subtitles(output)
        for number in range(round(25 * (len(audio) / rate + delay))):
            frame = av.VideoFrame.from_ndarray(np.full((16, 32, 3), 3 * number % 256, np.uint8), format="rgb24")
            frame.pts = number
            packets += picture.encode(frame)
        packets += picture.encode(None)
        for stream in sounds:
            frame = av.AudioFrame.from_ndarray(audio.astype(np.float32).reshape(1, -1), format="flt", layout=layout)
            frame.sample_rate, frame.pts = rate, round(delay * rate)
            for packet in [*stream.encode(frame), *stream.encode(None)]:
                if packet.size and packet.pts > len(audio) // 2:
                    packet.pts = packet.dts = packet.pts + round(gap * rate)
                packets.append(packet)
        output.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def cut(source, path, start=0.0, end=None):
    """As an editor cuts an MP4 without encoding: an edit list hides what is before `start`, and from `end` on."""
    with av.open(str(source)) as old, av.open(str(path), "w") as new:
        streams = [new.add_stream_from_template(each) for each in old.streams]
        for packet in (packet for packet in old.demux() if packet.size):
            packet.pts, packet.dts = (time - round(start / packet.time_base) for time in (packet.pts, packet.dts))
            packet.stream = streams[packet.stream.index]
            new.mux(packet)
    content = bytearray(path.read_bytes())
    for box in re.finditer(b"elst", content) if end else []:
        content[box.end() + 8 : box.end() + 12] = round(1000 * (end - start)).to_bytes(4)
    path.write_bytes(content)
    return path


def _subtitles(output):
    plain = output.format.name == "matroska"
    stream = output.add_stream("subrip" if plain else "mov_text", time_base=_MS)
    stream.codec_context.subtitle_header, stream.metadata["language"] = _ASS, "deu"
    for start, length, text in LINES:
        packet = av.Packet(text.encode() if plain else len(text.encode()).to_bytes(2) + text.encode())
        packet.stream, packet.time_base, packet.duration = stream, _MS, int(length / _MS)
        packet.pts = packet.dts = round(start / _MS)
        yield packet


def pictures(path):
    """Each picture's time, brightness and rotation."""
    with av.open(str(path)) as file:
        return [(frame.time, int(frame.to_ndarray()[0, 0]), frame.rotation) for frame in file.decode(video=0)]


def coded_pictures(path):
    with av.open(str(path)) as file:
        return [bytes(packet) for packet in file.demux(video=0) if packet.size]


def sound(path):
    """(samples, channels), the rate, and each sample's time by the timestamps, from the first picture."""
    with av.open(str(path)) as file:
        as_float = av.AudioResampler("flt")
        frames = [part for frame in file.decode(audio=0) for part in as_float.resample(frame)]
    rate, channels = frames[0].sample_rate, frames[0].layout.nb_channels
    times = np.concatenate([frame.time + np.arange(frame.samples) / rate for frame in frames]) - pictures(path)[0][0]
    return np.concatenate([frame.to_ndarray().reshape(-1, channels) for frame in frames]), rate, times


def lines(path):
    with av.open(str(path)) as file:
        return [
            (float(packet.pts * packet.time_base), float(packet.duration * packet.time_base), line.dialogue.decode())
            for packet in file.demux(subtitles=0)
            if packet.size
            for line in packet.decode()
        ]


def chapters(path):
    with av.open(str(path)) as file:
        return [
            (c["start"] * c["time_base"], c["end"] * c["time_base"], c["metadata"]["title"]) for c in file.chapters()
        ]
