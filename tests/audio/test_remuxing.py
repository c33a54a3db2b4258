"""A video with new sound."""

import gc
import io
import pickle

import av
import numpy as np
import pytest

import films
from voicegrad_hub import VoiceGradError, VoiceGradWarning, examples
from voicegrad_hub.audio import video as remuxing
from voicegrad_hub.audio.footage import Footage
from voicegrad_hub.audio.reading import reading
from voicegrad_hub.audio.video import VIDEO_FORMATS, check_video, write_video
from voicegrad_hub.audio.writing import TAG
from voicegrad_hub.conversion.result import Conversion, Origin


def beeps(rate=48_000):
    """Two seconds of stereo, with a beep near each end."""
    time = np.arange(2 * rate) / rate
    envelope = np.exp(-(((time - 0.1) / 0.004) ** 2)) + np.exp(-(((time - 1.9) / 0.004) ** 2))
    return (envelope * np.sin(2 * np.pi * 1000 * time))[:, None] * [0.5, 0.25]


def beep_times(path):
    samples, _, times = films.sound(path)
    halves = np.array_split(np.arange(len(samples)), 2)
    return [np.average(times[half], weights=samples[half, 0] ** 4) for half in halves]


def taken(source):
    with reading(source) as sound:
        return sound.footage(), sound.as_recorded(sound.rate), sound.rate, sound.rate


@pytest.mark.parametrize("suffix", VIDEO_FORMATS)
@pytest.mark.parametrize("given", [".mp4", ".mkv"])
def test_pictures_subtitles_and_chapters_are_carried_over_and_no_title_is(tmp_path, given, suffix):
    source, out = films.film(tmp_path / f"in{given}", beeps(), extras=True), tmp_path / f"a: b{suffix}"
    check_video(out, Footage("it", source))
    assert not out.exists()
    write_video(out, *taken(source))
    assert films.coded_pictures(out) == films.coded_pictures(source)
    np.testing.assert_allclose(films.pictures(out), films.pictures(source), atol=1e-3)
    assert films.pictures(out)[0][2] == 90
    assert films.lines(out) == films.LINES
    assert films.chapters(out) == films.CHAPTERS
    assert films.TITLE.encode() in source.read_bytes() and films.TITLE.encode() not in out.read_bytes()
    with av.open(str(out)) as file:
        assert TAG in file.metadata.values()
        assert file.streams.subtitles[0].language in ("deu", "ger")
        assert file.streams.audio[0].channels == 2


@pytest.mark.filterwarnings("ignore:.*missing in places, and 0.3")
@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize(
    ("given", "rate", "options"),
    [
        (".mp4", 44_100, {}),
        (".mp4", 8000, {}),
        (".mp4", 48_000, {"delay": 0.06}),  # too little for the reader to fill with silence
        (".mov", 48_000, {"delay": 0.5}),
        (".mkv", 48_000, {"gap": 0.06}),
        (".mkv", 48_000, {"gap": 0.3, "sound": "libopus"}),
        (".webm", 48_000, {"video": "libvpx-vp9", "sound": "libopus"}),
        (".ts", 48_000, {"delay": 0.05}),
        (".avi", 48_000, {"video": "mpeg4", "sound": "libmp3lame"}),
        (".flv", 44_100, {}),
    ],
)
def test_the_sound_stays_in_step_at_both_ends(tmp_path, given, rate, options, suffix):
    source = films.film(tmp_path / f"in{given}", beeps(rate), rate, **options)
    write_video(out := tmp_path / f"out{suffix}", *taken(source))
    assert beep_times(out) == pytest.approx(beep_times(source), abs=0.007)
    assert [picture[1] for picture in films.pictures(out)] == [picture[1] for picture in films.pictures(source)]


@pytest.mark.parametrize(("subtitles", "kept"), [(True, ["text.otf"]), (False, [])])
def test_of_attachments_only_the_subtitles_fonts_stay(tmp_path, subtitles, kept):
    voice = examples.GREETING.read_bytes()
    attached = [
        ("original.flac", "audio/flac", voice),
        ("a.ttf", "font/ttf", voice),
        ("text.otf", "font/otf", b"OTTO."),
    ]
    source = films.film(tmp_path / "in.mkv", beeps(), extras=subtitles, attached=attached)
    write_video(out := tmp_path / "out.mkv", *taken(source))
    with av.open(str(out)) as file:
        assert [(each.name, each.data) for each in file.streams.attachments] == [(name, b"OTTO.") for name in kept]


def shown(path):
    return [(round(time, 3), brightness) for time, brightness, _ in films.pictures(path)]


@pytest.mark.parametrize("suffix", VIDEO_FORMATS)
@pytest.mark.parametrize("end", [1.0, 1.04, 1.08, 1.12])  # at each place among the pictures that are coded out of order
def test_an_end_that_was_cut_away_stays_away(tmp_path, end, suffix):
    source = films.cut(films.film(tmp_path / "whole.mp4", beeps()), tmp_path / "in.mp4", end=end)
    write_video(out := tmp_path / f"out{suffix}", *taken(source))
    assert len(shown(source)) == round(25 * end)
    assert shown(out) == shown(source)[: len(shown(out))] and len(shown(out)) >= len(shown(source)) - 3
    assert len(films.coded_pictures(out)) == len(shown(out))


@pytest.mark.parametrize("end", [None, 1.52])
def test_so_does_a_start_and_a_format_that_cannot_hide_it_is_refused(tmp_path, end):
    source = films.cut(films.film(tmp_path / "whole.mp4", beeps()), tmp_path / "in.mp4", 0.6, end)
    assert shown(source)[0] == (0, shown(tmp_path / "whole.mp4")[15][1])
    for suffix in (".mp4", ".mov"):
        write_video(out := tmp_path / f"out{suffix}", *taken(source))
        assert shown(out) == shown(source)[: len(shown(out))] and len(shown(out)) >= len(shown(source)) - 3 * bool(end)
    for attempt in (check_video, lambda path, _: write_video(path, *taken(source))):
        with pytest.raises(VoiceGradError, match=r"cut away.*Choose \.mp4 or \.mov"):
            attempt(tmp_path / "out.mkv", Footage("it", source))
    assert not (tmp_path / "out.mkv").exists()


def test_a_start_that_no_picture_needs_is_left_out_of_matroska(tmp_path):
    whole = films.film(tmp_path / "whole.mov", beeps(), video="mpeg4")  # with a key frame every twelve
    write_video(out := tmp_path / "out.mkv", *taken(source := films.cut(whole, tmp_path / "in.mov", 0.48)))
    assert films.coded_pictures(out) == films.coded_pictures(whole)[12:] and len(films.pictures(source)) == 38


def test_matroska_keeps_the_very_samples(tmp_path):
    source = films.film(tmp_path / "in.mov", beeps(), sound="pcm_s24le")
    write_video(out := tmp_path / "out.mkv", *taken(source), fine=True)
    np.testing.assert_array_equal(films.sound(out)[0], films.sound(source)[0])


def test_other_sound_tracks_are_left_out_with_a_warning(tmp_path):
    with pytest.warns(VoiceGradWarning, match="only track 1"):
        parts = taken(films.film(tmp_path / "in.mp4", beeps(), tracks=3))
    with pytest.warns(VoiceGradWarning, match="2 other sound tracks, which may hold the old voice"):
        write_video(out := tmp_path / "out.mp4", *parts)
    with av.open(str(out)) as file:
        assert len(file.streams.audio) == 1


def test_what_cannot_be_written_is_known_beforehand(tmp_path):
    vp8 = films.film(tmp_path / "in.webm", beeps(), video="libvpx", sound="libopus")
    (joined := tmp_path / "joined.ts").write_bytes(2 * films.film(tmp_path / "in.ts", beeps()).read_bytes())
    for source, name, cause in (
        (vp8, "out.mp4", "cannot hold the vp8 pictures.*Try .mkv"),
        (vp8, "out.mov", "Try .mkv"),
        (examples.MAN, "out.mkv", "has no pictures"),
        (joined, "out.mp4", "starts again at 1.9 s"),
    ):
        with pytest.raises(VoiceGradError, match=f"Cannot write .*{name}: .*{cause}"):
            check_video(tmp_path / name, Footage("it", source))
    check_video(tmp_path / "out.mkv", Footage("it", vp8))


def test_an_interrupted_write_leaves_no_part(tmp_path, monkeypatch):
    source = films.film(tmp_path / "in.mp4", beeps())
    content, parts = source.read_bytes(), taken(source)

    def interrupted(*arguments, whole=remuxing.encoded):
        yield from list(whole(*arguments))[:40]
        raise KeyboardInterrupt

    monkeypatch.setattr(remuxing, "encoded", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_video(tmp_path / "out.mp4", *parts)
    assert sorted(tmp_path.iterdir()) == [source] and source.read_bytes() == content


def test_a_source_that_has_changed_or_gone_is_named(tmp_path):
    parts = taken(source := films.film(tmp_path / "in.mp4", beeps()))
    films.film(source, beeps()[:48_000])
    with pytest.raises(VoiceGradError, match="in.mp4, which has the pictures, has changed"):
        write_video(tmp_path / "out.mp4", *parts)
    source.unlink()
    with pytest.raises(VoiceGradError, match="in.mp4, which has the pictures, can no longer be opened"):
        write_video(tmp_path / "out.mp4", *parts)
    assert not list(tmp_path.iterdir())


def test_the_pictures_outlast_a_closed_file_or_a_pipe(tmp_path):
    class Pipe(io.BytesIO):
        def seekable(self):
            return False

    content = (source := films.film(tmp_path / "in.mp4", beeps())).read_bytes()
    with source.open("rb") as file:
        kept = [taken(given) for given in (file, content, io.BytesIO(content), Pipe(content))]
    for parts in pickle.loads(pickle.dumps(kept)):
        write_video(out := tmp_path / "out.mp4", *parts)
        assert films.coded_pictures(out) == films.coded_pictures(source)
    copy = kept.pop()[0].file
    gc.collect()
    assert not copy.exists()


@pytest.mark.parametrize("suffix", [".mp4", ".mov"])
@pytest.mark.parametrize("given", [".mp4", ".mkv", ".ts"])
def test_hevc_gets_the_tag_that_apples_players_need(tmp_path, given, suffix):
    source = films.film(tmp_path / f"in{given}", beeps(), video="libx265")
    write_video(out := tmp_path / f"out{suffix}", *taken(source))
    with av.open(str(out)) as file:
        assert file.streams.video[0].codec_tag == "hvc1"
    assert [shade for _, shade, _ in films.pictures(out)] == [shade for _, shade, _ in films.pictures(source)]


def result_of(source):
    with reading(source) as sound:
        return Conversion(sound.as_recorded(sound.rate), sound.rate, None, None, _origin=Origin.of(sound, sound.rate))


@pytest.mark.filterwarnings("error::voicegrad_hub.VoiceGradWarning")
@pytest.mark.parametrize(("name", "video", "rate"), [("in.webm", "libvpx", 48_000), ("in.mkv", "libvpx-vp9", 44_100)])
def test_webm_gets_the_pictures_that_it_can_hold(tmp_path, name, video, rate):
    extras = name == "in.mkv"
    source = films.film(tmp_path / name, beeps(rate), rate, video, "flac" if extras else "libopus", extras=extras)
    result_of(source).save(out := tmp_path / "out.webm")
    assert films.coded_pictures(out) == films.coded_pictures(source) and TAG.encode() in out.read_bytes()
    np.testing.assert_allclose(beep_times(out), beep_times(source), atol=0.01)
    assert not extras or (films.lines(out), films.chapters(out)) == (films.LINES, films.CHAPTERS)


def test_webm_says_when_it_has_the_sound_alone(tmp_path):
    with pytest.warns(VoiceGradWarning, match="sound alone, since WebM cannot hold the pictures.*Try .mp4"):
        result_of(films.film(tmp_path / "in.mp4", beeps())).save(tmp_path / "out.webm")
    with av.open(str(tmp_path / "out.webm")) as file:
        assert [stream.type for stream in file.streams] == ["audio"]
