"""All that can be read is read, at its own time, and whatever is lost is reported."""

import io
import re
import struct
import subprocess
import sys
from functools import cache

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import CODED, FORMATS, PLAIN, heard, lag, made, scratched
from helpers import RATE, encode, resampled
from voicegrad_hub import VoiceGradError, examples
from voicegrad_hub.audio.decoding import timeline
from voicegrad_hub.audio.decoding.containers.content import Content
from voicegrad_hub.audio.decoding.reading import read, read_timed

COMPRESSED = [*CODED, "vorbis"]
ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")
ID3V2 = b"ID3\3\0\0\0\0\x08\0" + np.random.default_rng(0).bytes(1024)


@cache
def whole(kind, speech=examples.MAN, rate=48_000, seconds=5.0):
    """A file of speech, and what is read from it."""
    content = made(kind, read(speech)[RATE // 4 :][: round(seconds * RATE)], rate=rate)
    wave, warning = heard(content)
    assert not warning
    assert len(wave) / RATE == pytest.approx(seconds, abs=0.1)
    return content, wave


def in_step(wave, original, start, late=0.0, slack=0.002):
    found, likeness = lag(wave, original, start)
    return abs(found - late) <= slack and likeness > 0.9


@pytest.mark.parametrize("kind", COMPRESSED)
@pytest.mark.parametrize(("share", "count"), [(0.15, 600), (0.4, 3000), (0.8, 600)])
def test_damage_becomes_silence_and_is_placed(kind, share, count):
    content, clean = whole(kind)
    wave, warning = heard(scratched(content, int(share * len(content)), count))
    slack = 0.05 if kind in ("aac", "live webm") else 0.002  # where lost time can only be judged from lost bytes
    assert len(wave) / RATE == pytest.approx(len(clean) / RATE, abs=slack)
    assert all(in_step(wave, clean, start, slack=slack) for start in {0.15: (1.5, 4), 0.4: (0.3, 3)}.get(share, (2,)))
    assert float(re.search(r"damaged or missing at ([\d.]+)", warning)[1]) == pytest.approx(5 * share, abs=0.8)
    assert np.abs(wave).max() < 2


@pytest.mark.parametrize(
    ("kind", "at"), [("mp3", 0), ("bare mp3", 0), ("aac", 0), ("ts", 0), ("opus", 200), ("webm", 480), ("flac", 8300)]
)
def test_damage_to_the_first_sound(kind, at):
    content, clean = whole(kind)
    wave, warning = heard(scratched(content, at, 700))
    assert in_step(wave, clean, 1, slack=0.06)
    assert "damaged or missing at 0.0" in warning


@pytest.mark.parametrize("kind", [kind for kind in COMPRESSED if kind != "m4a"])
def test_damage_to_the_last_sound(kind):
    content, clean = whole(kind)
    wave, warning = heard(scratched(content, len(content) - 900, 900))
    assert in_step(wave, clean, 3.5)
    assert re.search(r"at (4\.\d|5\.0)", warning)


def test_a_lost_cluster_header_costs_only_the_blocks_beside_it():
    content, clean = whole("live webm")
    third = [match.start() for match in re.finditer(b"\x1f\x43\xb6\x75", content)][2]
    wave, warning = heard(scratched(content, third - 200, 400))
    rest = slice(2 * RATE, 3 * RATE)  # of that cluster
    assert in_step(wave[rest], clean[rest], 0.1, slack=0.04) and in_step(wave, clean, 4, slack=0.04)
    assert "damaged" in warning


def test_damage_in_an_avi_is_reported(man, tmp_path):
    content = encode(tmp_path / "a.avi", man[: 2 * RATE], "avi", "libmp3lame").read_bytes()
    assert not heard(content)[1]
    assert "damaged" in heard(scratched(content, len(content) * 6 // 10, 900))[1]


def test_overwritten_floats_are_damage(man):
    soundfile.write(buffer := io.BytesIO(), man, RATE, "FLOAT", format="WAV")
    wave, warning = heard(scratched(buffer.getvalue(), 8 * RATE, 2000))
    np.testing.assert_allclose(wave[3 * RATE :], man[3 * RATE :], atol=1e-3)
    assert "damaged or missing at 2.0 s" in warning


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind != "m4a"])  # whose index is at its end
def test_a_truncated_file_is_read_as_far_as_it_goes(kind):
    content, clean = whole(kind)
    wave, warning = heard(content[: len(content) // 2 + 7])
    assert 2.1 < len(wave) / RATE < 2.7 and in_step(wave, clean, 1)
    assert "truncated" in warning and f"{len(wave) / RATE:.1f} s" in warning


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("between", [b"", ID3V1 + ID3V2], ids=["bare", "tags"])
def test_files_joined_end_to_end(kind, between):
    (first, man), (second, woman) = whole(kind), whole(kind, examples.WOMAN, 24_000, 2.0)
    wave, warning = heard(first + between + second + between + second)
    assert len(wave) == pytest.approx(len(man) + 2 * len(woman), abs=3)
    assert in_step(wave, man, 4) and in_step(wave[-len(woman) :], woman, 1)
    assert not warning


@pytest.mark.parametrize(
    "kinds", [("ts", "mp2 ts"), ("vorbis", "opus"), ("mp3", "aac"), ("WAV", "mp3"), ("mp3", "flac")]
)
def test_joined_files_of_different_codecs(kinds):
    (first, man), (second, woman) = whole(kinds[0]), whole(kinds[1], examples.WOMAN, 24_000, 2.0)
    wave, warning = heard(first + second)
    assert in_step(wave, woman, 1, late=len(man) / RATE) and not warning


@pytest.mark.parametrize("first", FORMATS)
def test_no_joined_file_is_lost_in_silence(first):
    content, wave = whole(first, examples.WOMAN, 24_000, 2.0)
    for second in FORMATS:
        both, warning = heard(content + whole(second, examples.WOMAN, 24_000, 2.0)[0])
        assert warning or len(both) > 1.9 * len(wave), second


def test_what_cannot_be_read_is_counted_in_one_remark():
    content, wave = whole("opus", examples.WOMAN, 24_000, 2.0)
    joined, warning = heard((content + b"not sound " * 10) * 7)
    assert len(joined) == pytest.approx(7 * len(wave), abs=7)
    assert warning == "In the audio: 700 bytes at 2.0 s and 6 later places could not be read as sound."


@pytest.mark.parametrize("between", [b"\n", b"not sound " * 10], ids=["newline", "text"])
def test_the_bytes_that_are_read_grow_only_with_the_number_of_parts(between, monkeypatch):
    content, asked, at = made("opus", read(examples.MAN)[RATE:][:3200]) + between, [], Content.at
    monkeypatch.setattr(Content, "at", lambda *given: asked.append(min(given[2], len(content))) or at(*given))
    totals = []
    for count in (10, 80):
        asked.clear()
        wave, warning = heard(content * count)
        assert len(wave) == 3200 * count and bool(warning) == (len(between) > 1)
        totals.append(sum(asked) / count)
    assert totals[1] < 1.5 * totals[0]


def film(container, fps, attachment=b"", **options):
    samples = resampled(read(examples.MAN)[: 2 * RATE], 48_000)
    with av.open(buffer := io.BytesIO(), "w", format=container, options=options) as output:
        pictures = output.add_stream("libx264", rate=fps, width=32, height=32)
        sound = output.add_stream("aac", rate=48_000, layout="mono")
        if attachment:
            output.add_attachment("extra.webm", "audio/webm", attachment)
        for number, part in enumerate(np.split(samples, 2 * fps)):
            frame = av.AudioFrame.from_ndarray(part[None], format="flt", layout="mono")
            frame.sample_rate, frame.pts = 48_000, number * len(part)
            picture = av.VideoFrame.from_ndarray(np.full((32, 32, 3), number, np.uint8), format="rgb24")
            output.mux([*pictures.encode(picture), *sound.encode(frame)])
        output.mux([*pictures.encode(None), *sound.encode(None)])
    return buffer.getvalue()


@pytest.mark.parametrize("fps", [1, 5, 15, 30])
@pytest.mark.parametrize(
    "flags", ["frag_keyframe+empty_moov", "frag_keyframe+empty_moov+default_base_moof", "frag_keyframe"]
)
def test_a_screen_recording_is_not_damaged(fps, flags):
    wave, warning = heard(film("mp4", fps, movflags=flags))
    assert not warning and 2 <= len(wave) / RATE < 2.1 + 2 / fps


def test_an_attachment_is_not_part_of_the_sound():
    wave, warning = heard(film("matroska", 25, whole("webm")[0]))
    assert not warning and len(wave) / RATE == pytest.approx(2, abs=0.05)


def test_a_forked_child_can_collect_what_reading_and_writing_left(tmp_path):
    for kind in ("m4a", "mp3", "flac", "webm"):
        (tmp_path / f"in.{kind}").write_bytes(whole(kind)[0])
    code = """
import gc, os, signal
from voicegrad_hub.audio.decoding.reading import read
from voicegrad_hub.audio.writing import write
gc.disable()
for kind in ("m4a", "mp3", "flac", "webm"):
    write(f"out.{kind}", read(f"in.{kind}"), 16_000)
if not (child := os.fork()):
    signal.alarm(20)
    gc.collect()
    os._exit(0)
raise SystemExit(os.waitpid(child, 0)[1] != 0)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


SIZES = {  # what the size follows, its packing, and what it counts besides the sound
    "WAV": (b"data", "<I", 0),
    "AIFF": (b"SSND", ">I", 8),
    "AU": (b".snd\0\0\0\x18", ">I", 0),
    "W64": (bytes.fromhex("64617461f3acd3118cd100c04f8edb8a"), "<Q", 24),
    "CAF": (b"data", ">Q", 4),
}


def stating(kind, seconds):
    content, size = whole(kind)[0], seconds * 96_000
    if kind == "NIST":
        return content.replace(b"-i 240000", b"-i %06d" % (size // 2))
    mark, packing, extra = SIZES.get(kind, (content[:28], "<Q", 0))
    at = content.index(mark) + len(mark)
    return content[:at] + struct.pack(packing, size + extra) + content[at + struct.calcsize(packing) :]


@pytest.mark.parametrize("kind", PLAIN)
@pytest.mark.parametrize("seconds", [0, 1, 15])
def test_a_header_that_states_the_wrong_length(kind, seconds):
    wave, warning = heard(stating(kind, seconds))
    np.testing.assert_array_equal(wave, whole(kind)[1])
    assert f"states {seconds}.0 s, but 5.0 s are there" in warning if seconds else not warning


@pytest.mark.parametrize("seconds", [1, 5, 20_000])
@pytest.mark.parametrize("tail", [b"LIST\x40\0\0\0" + b"INFO" * 16, ID3V1, ID3V2], ids=["chunk", "ID3v1", "ID3v2"])
def test_metadata_after_the_sound_is_not_sound(seconds, tail):
    np.testing.assert_array_equal(heard(stating("WAV", seconds) + tail)[0], whole("WAV")[1])


def test_a_flac_that_only_claims_to_be_past_the_limit_is_read():
    content, clean = whole("flac")
    wave, warning = heard(content[:22] + b"\x7f" + content[23:])
    assert len(wave) == len(clean) and "but 5.0 s are there" in warning


@pytest.mark.parametrize("kind", ["flac", "m4a", "webm", "opus", "WAV", "AIFF"])
def test_a_file_past_the_limit_is_refused_before_it_is_decoded(kind, monkeypatch):
    content, _ = whole(kind)
    monkeypatch.setattr(timeline, "decoded", None)
    monkeypatch.setattr(soundfile.SoundFile, "read", None)
    with pytest.raises(VoiceGradError, match="limit of 2 seconds"):
        read(content, 2)


@pytest.mark.parametrize("kind", FORMATS)
def test_the_limit_counts_every_part(kind):
    with pytest.raises(VoiceGradError, match="limit of 3 seconds"):
        read(whole(kind, examples.WOMAN, 24_000, 2.0)[0] * 2, 3)


def test_a_file_of_nothing_but_headers_is_refused():
    with pytest.raises(VoiceGradError, match="limit of 10000 files"):
        read(b"#!AMR\n" * 10_100)


def test_the_duration_is_the_sources_own():
    soundfile.write(buffer := io.BytesIO(), np.zeros(44_101), 44_100, format="FLAC")
    wave, seconds = read_timed(buffer)
    assert (len(wave), round(seconds * 44_100)) == (RATE, 44_101)


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=20)
@given(seed=st.integers(0, 2**32))
def test_any_cutting_joining_and_damage_gives_audio_or_our_error(kind, seed):
    random = np.random.default_rng(seed)
    content = whole(kind, examples.WOMAN, 24_000, 2.0)[0]
    for _ in range(random.integers(1, 4)):
        at = int(len(content) * random.random() ** random.choice([1, 8]))  # headers get their share
        count = int(2 ** random.uniform(0, 12))
        other = whole(str(random.choice([kind, random.choice(FORMATS)])), examples.WOMAN, 24_000, 2.0)[0]
        spoilt = (
            content[:at],
            content[at:],
            content[:at] + other,
            content + other,
            content[:at] + content[at + count :],
            content[:at] + bytes(count) + content[at + count :],
            content[:at] + random.bytes(count) + content[at:],
            scratched(content, at, count, seed),
        )
        content = spoilt[random.integers(len(spoilt))]
    try:
        wave, _ = heard(content, max_seconds=30)
    except VoiceGradError as error:
        assert str(error).startswith("Cannot read the audio: it")
    else:
        assert wave.dtype == np.float32 and 0 < len(wave) <= 30 * RATE and np.abs(wave).max() <= 8


@pytest.mark.parametrize("first", ["WAV", "AIFF", "webm", "mkv"])
@pytest.mark.parametrize("second", ["bare mp3", "aac", "ts"])
def test_a_file_without_a_signature_is_read_after_another(first, second):
    (one, man), (other, woman) = whole(first), whole(second, examples.WOMAN, 24_000, 2.0)
    wave, warning = heard(one + other)
    assert in_step(wave, woman, 1, late=len(man) / RATE) and not warning


@pytest.mark.parametrize(("kind", "total"), [("WAV", 4), ("AIFF", 4), ("W64", 16), ("RF64", 20)])
def test_a_header_that_was_never_filled_in(kind, total):
    content = stating(kind, 0)
    wave, warning = heard(content[:total] + bytes(4) + content[total + 4 :])
    np.testing.assert_array_equal(wave, whole(kind)[1])
    assert not warning


def test_a_few_bytes_missing_from_a_transport_stream_are_reported():
    content, _ = whole("mp2 ts")
    assert all("damaged" in heard(content[:at] + content[at + 3 :])[1] for at in range(5000, 40_000, 7001))
