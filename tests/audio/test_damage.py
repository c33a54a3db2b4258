"""All that can be read is read, at its own time, and whatever is lost is reported."""

import io
import struct
import subprocess
import sys
import warnings
from functools import cache

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import CODED, FORMATS, PLAIN, heard, lag, made, scratched
from helpers import RATE, resampled
from voicegrad_hub import VoiceGradError, examples
from voicegrad_hub.audio import decoding
from voicegrad_hub.audio.reading import read, read_timed
from voicegrad_hub.support.errors import LossWarning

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


def in_step(wave, original, start, late=0.0, slack=0.002, seconds=0.5):
    found, likeness = lag(wave, original, start, seconds)
    return abs(found - late) <= slack and likeness > 0.9


def lossy(content, words):
    """What is read from a file that must be told to have lost sound."""
    with pytest.warns(LossWarning, match=words):
        return read(content)


@pytest.mark.parametrize("kind", COMPRESSED)
@pytest.mark.parametrize(("share", "count"), [(0.15, 600), (0.4, 3000), (0.8, 600)])
def test_a_scratch_is_told_and_the_rest_is_read(kind, share, count):
    content, clean = whole(kind)
    wave = lossy(scratched(content, int(share * len(content)), count), "damaged")
    has_a_clock = kind not in ("mp3", "bare mp3", "aac")
    assert len(wave) / RATE == pytest.approx(len(clean) / RATE, abs=0.03 if has_a_clock else count / 8000 + 0.05)
    assert in_step(wave, clean, 0.05, seconds=0.3) or (kind, share) == ("vorbis", 0.15)  # which is in its first page
    if share < 0.5 and kind not in ("webm", "mkv"):  # which go on at their next cluster, and here have only one
        assert in_step(wave, clean, 4, slack=0.002 if has_a_clock else 0.45)


@pytest.mark.parametrize("kind", [kind for kind in FORMATS if kind not in ("m4a", "live webm", "ts", "mp2 ts")])
@pytest.mark.parametrize("share", [0.5, 0.9])
def test_a_truncated_file_is_read_as_far_as_it_goes(kind, share):
    content, clean = whole(kind)
    wave = lossy(content[: int(share * len(content)) + 7], r"truncated: .* [1-4]\.\d s")
    assert 5 * share - 0.9 < len(wave) / RATE < 5 * share + 0.2 and in_step(wave, clean, 1)


@pytest.mark.parametrize("kind", ["mp3", "flac", "webm", "opus"])
def test_a_download_whose_second_half_is_zeros_is_told(kind):
    content, _ = whole(kind)
    assert len(lossy(content[: len(content) // 2].ljust(len(content), b"\0"), "truncated")) < 2.7 * RATE


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("tail", [ID3V1, b"APETAGEX" + bytes(200) + ID3V1, bytes(500)], ids=["ID3v1", "APE", "zeros"])
def test_tags_and_padding_after_the_sound_are_no_loss(kind, tail):
    content, clean = whole(kind)
    wave, warning = heard(content + tail)
    assert not warning and len(wave) == pytest.approx(len(clean), abs=RATE / 30)


@pytest.mark.parametrize("kind", ["mp3", "bare mp3", "aac", "opus", "flac", "webm", "live webm", "ts", "mp2 ts"])
@pytest.mark.parametrize("rate", [48_000, 24_000])
def test_files_joined_end_to_end(kind, rate):
    (first, man), (second, woman) = whole(kind), whole(kind, examples.WOMAN, rate, 2.0)
    between = (ID3V1 + ID3V2) * ("mp3" in kind or kind == "aac")
    more = 1 if kind == "webm" else 2  # FFmpeg stops before a third that states its size
    wave, warning = heard(first + (between + second) * more)
    assert len(wave) == pytest.approx(len(man) + more * len(woman), abs=0.2 * RATE)
    assert in_step(wave, man, 4) and in_step(wave[-len(woman) :], woman, 1, slack=0.06)
    assert not warning


@pytest.mark.parametrize("kind", ["WAV", "RF64", "W64", "AIFF", "CAF", "m4a", "vorbis"])
def test_joined_files_that_cannot_be_read_as_one_are_refused(kind):
    with pytest.raises(VoiceGradError, match="several files joined"):
        read(whole(kind)[0] + whole(kind, examples.WOMAN, 24_000, 2.0)[0])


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
from voicegrad_hub.audio.reading import read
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
def test_a_header_that_states_the_wrong_length(kind):
    if kind not in ("AIFF", "RF64"):  # whose length stands twice, and is still right in the other place
        np.testing.assert_array_equal(lossy(stating(kind, 15), "states 15.0 s, but 5.0 s are"), whole(kind)[1])
    with warnings.catch_warnings(action="error", category=LossWarning):
        warnings.filterwarnings("ignore", ".*states 1.0 s, but 5.0 s are there, all read")
        np.testing.assert_array_equal(read(stating(kind, 1)), whole(kind)[1])


@pytest.mark.parametrize("total", [0, 36, 0x7FFF_FFFF, 0xFFFF_FFFF])
def test_a_wav_whose_header_was_never_filled_in(total):
    content = whole("WAV")[0]
    size = struct.pack("<I", 0 if total == 36 else total)
    wave, warning = heard(content[:4] + struct.pack("<I", total) + content[8:40] + size + content[44:])
    np.testing.assert_array_equal(wave, whole("WAV")[1])
    assert not warning


@pytest.mark.parametrize(
    "tail", [b"LIST\x40\0\0\0" + b"INFO" * 16, b"id3 " + struct.pack("<I", len(ID3V2)) + ID3V2, ID3V2]
)
def test_metadata_after_a_wavs_sound_is_not_sound(tail):
    wave, warning = heard(whole("WAV")[0] + tail)
    np.testing.assert_array_equal(wave, whole("WAV")[1])
    assert not warning


def test_a_flac_that_only_claims_to_be_past_the_limit_is_read():
    content, clean = whole("flac")
    wave, warning = heard(content[:22] + b"\x7f" + content[23:])
    assert len(wave) == len(clean) and "but 5.0 s are there" in warning


@pytest.mark.parametrize("kind", ["flac", "m4a", "webm", "opus", "WAV", "AIFF"])
def test_a_file_past_the_limit_is_refused_before_it_is_decoded(kind, monkeypatch):
    content, _ = whole(kind)
    monkeypatch.setattr(decoding, "_Track", None)
    with pytest.raises(VoiceGradError, match="limit of 2 seconds"):
        read(content, 2)


@pytest.mark.parametrize("kind", ["mp3", "aac", "opus", "webm", "ts"])
def test_the_limit_counts_every_part(kind):
    with pytest.raises(VoiceGradError, match="limit of 3 seconds"):
        read(whole(kind, examples.WOMAN, 24_000, 2.0)[0] * 2, 3)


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
