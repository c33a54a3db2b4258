"""Whatever form a recording comes in, it gives the same words in the same voice; and bad ones are refused."""

import struct
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import av
import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import RATE, TEXT, cer, decibels, encode, resampled
from voicegrad_hub import VoiceGradError
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.writing import FORMATS, TAG, write
from voicegrad_train.evaluation import judges


@pytest.fixture(scope="module")
def same_as_clean(model, woman):
    clean = model.convert((RATE, woman), "bdl", seed=0).audio
    voice, errors = judges.voice_print([clean]), cer(clean, TEXT["woman"])

    def check(source, slack=0.0):
        audio = model.convert(source, "bdl", seed=0, sample_rate=RATE).audio
        assert abs(len(audio) - len(woman)) <= slack * RATE + 1
        assert np.abs(audio).max() < 1
        audio = audio * np.float32(10 ** ((decibels(clean) - decibels(audio)) / 20))
        assert cer(audio, TEXT["woman"]) <= errors + 4
        assert judges.voice_print([audio]) @ voice > 0.93

    return check


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "ULAW"])
def test_wav(same_as_clean, woman, tmp_path, subtype):
    soundfile.write(path := tmp_path / "my voice – 声 голос.wav", woman, RATE, subtype)
    same_as_clean(path)


CODECS = [("flac", "flac"), ("mp3", "libmp3lame"), ("ipod", "aac"), ("ogg", "libopus"), ("webm", "libopus")]


@pytest.mark.parametrize(("container", "codec"), CODECS)
def test_other_formats_whatever_their_name(same_as_clean, woman, tmp_path, monkeypatch, container, codec):
    monkeypatch.setenv("PATH", "")  # no system FFmpeg
    same_as_clean(str(encode(tmp_path / "recording.wav", woman, container, codec)), slack=0.001)


def test_vorbis(same_as_clean, woman, tmp_path):
    soundfile.write(path := tmp_path / "a.ogg", woman, RATE)
    same_as_clean(path, slack=0.001)


def test_a_browsers_recording_which_states_no_length(woman, tmp_path):
    live = encode(tmp_path / "a", woman, "webm", "libopus", options={"live": "1"})
    fragmented = encode(tmp_path / "b", woman, "mp4", "aac", options={"movflags": "frag_keyframe+empty_moov"})
    for path in (live, fragmented):
        assert len(read(path)) == pytest.approx(len(woman), abs=0.05 * RATE)


def test_a_wav_that_was_written_to_a_pipe(woman, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", woman, RATE)
    data = path.read_bytes()
    path.write_bytes(data[:4] + b"\xff" * 4 + data[8:40] + b"\xff" * 4 + data[44:])
    assert len(read(path)) == len(woman)


def test_a_videos_sound_track(same_as_clean, woman, tmp_path):
    same_as_clean(encode(tmp_path / "clip.mp4", woman, "mp4", "aac", video=True), slack=0.001)


def test_sound_that_starts_after_the_picture_keeps_its_place(woman, tmp_path):
    wave = read(encode(tmp_path / "clip.mkv", woman, "matroska", "flac", video=True, delay=1.0))
    assert np.corrcoef(wave[RATE:][: len(woman) - 1], woman[:-1])[0, 1] > 0.99


@pytest.mark.parametrize("rate", [8000, 44_100, 192_000])
def test_rates(same_as_clean, woman, tmp_path, rate):
    soundfile.write(path := tmp_path / "a.wav", resampled(woman, rate), rate)
    same_as_clean(path, slack=1 / 8000)


@pytest.mark.parametrize("gains", [(1, 1), (0, 1), (1, -1), (0.1, 0.1, 1, 0, 0.05, -0.05)])
def test_channels(same_as_clean, woman, tmp_path, gains):
    channels = woman[:, None] * gains
    if len(gains) == 6:
        channels[:, 3] = 0.5 * np.sin(2 * np.pi * 40 * np.arange(len(woman)) / RATE)
    soundfile.write(path := tmp_path / "a.flac", channels, RATE)
    same_as_clean(path)


def test_two_people_on_a_channel_each_are_both_kept(man, woman):
    channels = np.zeros((len(man) + len(woman), 2), np.float32)
    channels[: len(man), 0], channels[len(man) :, 1] = man, woman
    assert np.corrcoef(np.abs(read((RATE, channels))), np.abs(np.concatenate([man, woman])))[0, 1] > 0.99


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x * 1e-4, lambda x: (x * 6).clip(-1, 1), lambda x: x * 0.3 + 0.5],
    ids=["quiet", "clipped", "offset"],
)
def test_levels(same_as_clean, woman, spoil):
    same_as_clean((RATE, spoil(woman)))


@pytest.mark.parametrize(
    "form",
    [
        lambda x: (x * 2**15).astype(np.int16),
        lambda x: (x * 2**31).astype(np.int32),
        lambda x: (x * 2**15).astype(int).tolist(),
        lambda x: (x * 2**7 + 2**7).round().astype(np.uint8),
        lambda x: x.astype(np.float64) * 2**15,
        lambda x: np.stack([x, x]),
        lambda x: np.stack([x, x], axis=1),
        lambda x: torch.tensor(x, requires_grad=True)[None, None],
        lambda x: torch.tensor(x).bfloat16(),
        lambda x: (torch.tensor(np.stack([x, x])) * 2**15).short(),
    ],
)
def test_arrays_and_tensors(woman, form):
    np.testing.assert_allclose(read((np.int64(RATE), form(woman))), woman, atol=0.005)


@given(
    seconds=st.floats(0.1, 3),
    rate=st.integers(8000, 192_000),
    gains=st.lists(st.sampled_from([0, 1, -1, 0.5]), min_size=1, max_size=8).filter(any),
    channels_first=st.booleans(),
)
def test_any_length_rate_and_layout(model, woman, seconds, rate, gains, channels_first):
    mono = resampled(woman[6000:], rate)[: round(seconds * rate)]
    channels = mono[:, None] * np.array(gains, np.float32)
    audio = model.convert((rate, channels.T if channels_first else channels), "bdl", seed=0).audio
    assert len(audio) == round(len(mono) * max(RATE / rate, 1))
    assert np.abs(audio).max() < 1
    assert decibels(audio) == pytest.approx(decibels(mono * max(map(abs, gains))), abs=4)


def test_an_hour_does_not_drift(tmp_path):
    rate, click = 11_025, np.hanning(41)
    with soundfile.SoundFile(path := tmp_path / "hour.wav", "w", rate, 1, "PCM_U8") as file:
        for _ in range(60):
            file.write(np.pad(click * 0.9, (59 * rate - 20, rate - 21)))
    wave = read(path)
    assert len(wave) == 3600 * RATE
    assert wave[-60 * RATE :].argmax() == 59 * RATE


@pytest.mark.parametrize("suffix", FORMATS)
def test_saved_audio_has_the_format_that_its_name_asks_for_and_a_tag(man, tmp_path, suffix):
    write(path := tmp_path / "new folder" / f"a{suffix.upper()}", man, RATE)
    with av.open(str(path)) as file:
        tags = {**file.metadata, **file.streams.audio[0].metadata}
        assert {".opus": "ogg"}.get(suffix, suffix[1:]) in file.format.name.split(",")
    assert TAG in tags.values()
    assert len(back := read(path)) == pytest.approx(len(man), abs=16)
    assert np.corrcoef(back[:80_000], man[:80_000])[0, 1] > 0.9


def refused(path, cause):
    with pytest.raises(VoiceGradError, match=cause) as error:
        read(path)
    assert str(path) in str(error.value)


def test_files_that_are_not_audio(tmp_path):
    refused(tmp_path / "absent.wav", "no such file")
    refused(tmp_path, "a folder")
    for content, cause in (
        (b"", "empty"),
        (b"Dear diary\n" * 99, "not audio"),
        (np.random.default_rng(0).bytes(50_000), "not audio"),
    ):
        (tmp_path / "a.mp3").write_bytes(content)
        refused(tmp_path / "a.mp3", cause)
    soundfile.write(tmp_path / "a.wav", np.zeros(0), RATE)
    refused(tmp_path / "a.wav", "no samples")


@pytest.mark.parametrize(("container", "codec"), [("wav", "pcm_s16le"), *CODECS])
def test_files_with_only_a_part_of_their_header(woman, tmp_path, container, codec):
    data = encode(path := tmp_path / "cut", woman, container, codec).read_bytes()
    path.write_bytes(data[:30])
    refused(path, "truncated")


def test_absurd_files(tmp_path):
    path = tmp_path / "a.wav"
    for samples, rate, cause in (
        (np.array([0, np.nan, 0]), RATE, "NaN"),
        (np.array([0, np.inf, 0]), RATE, "infinite"),
        (np.zeros(100), 10, "sample rate of 10 Hz"),
        (np.zeros(100), 5_000_000, "sample rate"),
        (np.zeros((100, 200)), RATE, "200 channels"),
    ):
        soundfile.write(path, samples, rate, "FLOAT")
        refused(path, cause)


def test_a_file_past_the_limit_is_refused_from_its_header(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.zeros(8), 8000, "PCM_U8")
    size = 5 * 3600 * 8000
    with path.open("r+b") as file:
        file.seek(40)
        file.write(struct.pack("<I", size))
        file.truncate(44 + size)
    refused(path, "limit of 4 hours")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (np.zeros(9), "a pair"),
        ((np.zeros(9), np.zeros(9)), "a pair"),
        ((RATE, np.zeros(0)), "empty"),
        ((RATE, np.zeros((2, 2, 9))), "shape"),
        ((RATE, np.zeros(9, complex)), "integers or floats"),
        ((RATE, [[0.0, 1.0], [0.0]]), "not an array"),
        ((RATE, np.full(9, np.nan)), "NaN"),
        ((0, np.zeros(9)), "sample rate"),
        ((RATE, np.zeros((99, 99))), "99 channels"),
        ((RATE, np.broadcast_to(np.float32(0), 5 * 3600 * RATE)), "4 hours"),
    ],
)
def test_bad_arrays(source, cause):
    with pytest.raises(VoiceGradError, match=cause):
        read(source)


def test_playlists_are_not_followed(woman, tmp_path, monkeypatch):
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "real.mp3", woman, "mp3", "libmp3lame")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/real.mp3"
        playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:6,\n{}\n#EXT-X-ENDLIST\n"
        for name, text in (
            ("a.m3u8", playlist.format(url)),
            ("b.m3u8", playlist.format("real.mp3")),
            ("c.wav", "ffconcat version 1.0\nfile real.mp3\n"),
        ):
            (tmp_path / name).write_text(text)
            refused(tmp_path / name, "not audio")
        refused(url, "no such file")
        server.shutdown()
    assert not asked
