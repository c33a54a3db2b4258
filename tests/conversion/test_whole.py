"""A source comes back whole: its background, its other people, the time outside a stretch, and its pictures."""

from itertools import pairwise

import av
import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from films import film, pictures
from helpers import RATE, TEXT, cer, decibels, lag, median_pitch, resampled, semitones
from stems import music as chords
from voicegrad_hub import VoiceGradError, VoiceGradWarning, cli, examples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.speech_level import speech_rms
from voicegrad_hub.conversion.scope import spans_of
from voicegrad_train.data import augment, music
from voicegrad_train.evaluation import conditions

FULL = 44_100
pytestmark = pytest.mark.filterwarnings("error::voicegrad_hub.VoiceGradWarning")


def piece(length, number=5000):
    """Synthetic music that the separator was not trained on, at an RMS of 1."""
    wave = np.concatenate([music.synthetic(number + i) for i in range(2)]).astype(np.float32)
    return np.resize(wave / wave.std(), length)


@pytest.fixture(scope="module")
def stems(man):
    """A voice that is louder on the left, with two seconds before and after; and other music in each channel."""
    voice = resampled(np.pad(man, 2 * RATE), FULL)[:, None] * np.float32([0.6, 0.3])
    behind = np.stack([resampled(piece(len(man) + 5 * RATE, n), FULL)[: len(voice)] for n in (5000, 5010)], axis=1)
    return voice, behind * np.float32(0.45 * speech_rms(man) * 10 ** (-10 / 20))


@pytest.fixture(scope="module")
def kept(model, stems):
    return model.convert((FULL, sum(stems)), "slt", background="keep", seed=0)


@pytest.fixture(scope="module")
def talk(man, woman):
    """The man, the woman, and both again; and when each turn starts and ends."""
    turns = [man[: 3 * RATE], woman[: 3 * RATE], man[3 * RATE :], woman[3 * RATE :]]
    ends = np.cumsum([0, *map(len, turns)])
    return np.concatenate(turns), [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]


def test_the_background_comes_back_in_its_channels_under_the_new_voice(kept, stems, man):
    (voice, behind), new = stems, kept.audio - kept.background
    assert kept.sample_rate == FULL and kept.audio.shape == kept.background.shape == voice.shape
    assert decibels(behind) - decibels(kept.background - behind) > 5
    assert [decibels(side) for side in new.T] == pytest.approx([decibels(side) for side in voice.T], abs=2)
    assert cer(soxr.resample(new[:, 0], FULL, RATE), TEXT["man"]) < 10
    assert cer(soxr.resample(kept.background[:, 0], FULL, RATE), TEXT["man"]) > 60
    assert semitones(median_pitch(soxr.resample(new[:, 0], FULL, RATE)), median_pitch(man)) > 5


def test_away_from_speech_it_is_the_source(kept, stems):
    for end in (slice(FULL // 2), slice(-FULL // 2, None)):
        np.testing.assert_array_equal(kept.audio[end], sum(stems)[end])


def test_nothing_clips(model, stems):
    loud = sum(stems)[FULL : 5 * FULL]
    assert np.abs(model.convert((FULL, loud / np.abs(loud).max()), "bdl", background="keep").audio).max() <= 1


@pytest.mark.parametrize("number", [5000, 5002, 5004])
def test_music_alone_gets_no_voice(model, number):
    wave = 0.1 * piece(8 * RATE, number)
    assert decibels(model.convert((RATE, wave), "slt").audio) < decibels(wave) - 30


def test_clean_speech_is_converted_as_it_is_and_leaves_no_background(model, man, monkeypatch):
    with_separator = model.convert((RATE, man), "slt", seed=0)
    assert with_separator.background is None and with_separator.audio.shape == man.shape
    assert decibels(model.convert((RATE, man), "slt", background="keep").background) < decibels(man) - 25
    monkeypatch.setitem(model._engine().networks._modules, "separator", None)
    np.testing.assert_array_equal(model.convert((RATE, man), "slt", seed=0).audio, with_separator.audio)


def test_chatter_is_background_and_a_quiet_answer_is_not(model, man, woman):
    rates = 14_000, 16_000, 19_000
    chatter = sum(np.roll(np.resize(soxr.resample(woman, RATE, rate), len(man)), rate) for rate in rates)
    chatter *= np.float32(speech_rms(man) * 10 ** (-12 / 20) / chatter.std())
    kept = model.convert((RATE, man + chatter), "slt", background="keep").background
    assert decibels(chatter) - decibels(kept - chatter) > 1.5
    answer = woman[: 3 * RATE] * np.float32(0.1 * speech_rms(man) / speech_rms(woman))
    kept = model.convert((RATE, np.r_[man, answer]), "slt", background="keep").background
    assert decibels(kept[len(man) :]) < decibels(answer) - 20


@pytest.mark.parametrize("manner", ["song", "whisper", "hum"])
def test_a_song_a_whisper_and_a_hum_are_voices(model, woman, manner):
    time = np.arange(3 * RATE) / RATE
    angle = 2 * np.pi * 330 * (time + 4e-4 * np.sin(2 * np.pi * 5 * time))
    wave = {
        "song": lambda: conditions.CONDITIONS[conditions.SUNG](woman[: 3 * RATE], 4),
        "whisper": lambda: augment.whisper(woman, np.random.default_rng(0)),
        "hum": lambda: 0.05 * sum(np.sin(k * angle) / k**2 for k in range(1, 8)),
    }[manner]()
    result = model.convert((RATE, wave), "slt", background="keep")
    assert decibels(result.background) < decibels(wave) - 12
    assert decibels(result.audio) == pytest.approx(decibels(wave), abs=3)


def test_turns_says_who_speaks_when(model, talk, man):
    wave, turns = talk
    for found in (model.turns((RATE, wave)), model.turns((RATE, wave), people=2)):
        assert [person for _, _, person in found] == [0, 1, 0, 1]
        for (start, end, _), turn in zip(found, turns, strict=True):
            assert (start, end) == pytest.approx((turn.start / RATE, turn.stop / RATE), abs=0.5)
    assert [person for _, _, person in model.turns((RATE, np.tile(man, 3)))] == [0]
    assert model.turns((RATE, np.zeros(RATE))) == model.turns((RATE, np.zeros(9)), people=3) == []


def test_each_person_gets_their_own_voice_from_their_own_range(model, talk):
    wave, turns = talk
    result = model.convert((RATE, wave), ["slt", "ls652"], seed=0)
    assert result.audio.shape == wave.shape and result.mel.shape == result.source_mel.shape == (
        80,
        len(wave) // 256 + 1,
    )
    for person, voice in enumerate(["slt", "ls652"]):
        own = np.concatenate([result.audio[turn] for turn in turns[person::2]])
        wanted = float(model._networks.voices.pitch_range[model.speakers.index(voice), 0])
        assert abs(semitones(median_pitch(own), wanted)) < 1


def test_a_person_without_a_voice_stays_as_recorded_in_the_file_too(model, talk, tmp_path):
    wave, turns = talk
    soundfile.write(tmp_path / "in.wav", np.stack([resampled(wave, 48_000)] * 2, axis=1) * [0.8, 0.5], 48_000, "PCM_24")
    assert (
        cli.main(["convert", str(tmp_path / "in.wav"), "--people", "-,bdl", "--output", str(tmp_path / "out.wav")]) == 0
    )
    (source, _), (made, rate) = (soundfile.read(tmp_path / name, dtype="int32") for name in ("in.wav", "out.wav"))
    assert rate == 48_000 and made.shape == source.shape
    for number, turn in enumerate(turns):
        inside = slice(3 * turn.start + 24_000, 3 * turn.stop - 24_000)
        assert np.array_equal(made[inside], source[inside]) == (number % 2 == 0)


def test_a_person_without_a_place_in_the_list_is_refused_with_their_times(model, talk, man, woman):
    wave, _ = talk
    with pytest.raises(VoiceGradError, match=r"2 people speak.*others speak at 0:0[23]\.\d to 0:0[56]\.\d, 0:"):
        model.convert((RATE, wave), ["slt"])
    assert model.convert((RATE, wave), ["slt"], between=(0, 2.5)).audio.shape == wave.shape
    third = model.convert(examples.GREETING, "ls652", seed=0).audio
    for voices in (["slt", "bdl"], ["slt", None]):
        with pytest.raises(VoiceGradError, match=r"3 people speak.*others speak at 0:1[12]\.\d to 0:1[45]\.\d\. "):
            model.convert((RATE, np.r_[man, woman, third]), voices)


def test_one_person_is_not_split_to_fill_a_list(model, man):
    wave = np.tile(man, 2)
    with pytest.warns(VoiceGradWarning, match="2 places, but fewer people speak"):
        audio = model.convert((RATE, wave), ["slt", None]).audio
    assert np.mean((audio == wave) & (wave != 0)) < 0.01
    with pytest.raises(VoiceGradError, match="leaves everybody who speaks as recorded"):
        model.convert((RATE, wave), [None, "slt"])


def test_every_span_is_converted_and_nothing_between_them(model, man, tmp_path):
    soundfile.write(source := tmp_path / "in.wav", np.tile(man, 2), RATE)
    spans = ["--between", "7", "9", "--between", "1", "2.5", "--between", "2", "3"]
    assert cli.main(["convert", str(source), "--speaker=slt", "--output", str(tmp_path / "out.wav"), *spans]) == 0
    wave = soundfile.read(source, dtype="float32")[0]
    for audio in (
        soundfile.read(tmp_path / "out.wav", dtype="float32")[0],
        model.convert(source, "slt", between=[(1, 3), (7, 9)]).audio,
    ):
        changed = (audio != wave)[: 11 * RATE].reshape(11, RATE).mean(1)
        assert np.flatnonzero(changed).tolist() == np.flatnonzero(changed > 0.8).tolist() == [1, 2, 7, 8]


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9)), min_size=1, max_size=6))
def test_spans_cover_what_was_asked_and_are_apart(asked):
    spans = spans_of([(start, start + length) for start, length in asked])
    assert all(earlier[1] < later[0] for earlier, later in pairwise(spans))
    wanted = {second for start, length in asked for second in range(start, start + length)}
    assert {second for start, end in spans for second in range(int(start), int(end))} == wanted


@pytest.mark.parametrize("between", [(1.234, 3.5), (0, 2), (9.0, 1e9), (7.1, 7.11)])
def test_between_converts_only_that_time_without_a_click(model, man, between):
    wave = resampled(np.tile(man, 2), FULL)
    result = model.convert((FULL, wave), "slt", between=between, seed=0)
    changed, (start, end) = np.flatnonzero(result.audio != wave), (min(at * FULL, len(wave)) for at in between)
    assert result.audio.shape == wave.shape and result.mel.shape[1] == 2 * len(man) // 256 + 1
    assert start <= changed[0] < start + 0.3 * FULL and end - 0.3 * FULL < changed[-1] < end
    for edge in (changed[:8] if between[0] else [], changed[-8:] if end < len(wave) else []):
        assert np.abs(result.audio - wave)[edge].max(initial=0) < 0.1 * np.abs(wave).max()


@pytest.mark.parametrize(
    ("speaker", "options", "message"),
    [
        ("slt", {"background": True}, "'drop' or 'keep'"),
        ("slt", {"between": 3}, "a start and an end"),
        ("slt", {"between": (3, 2)}, "before it ends"),
        ("slt", {"between": (float("nan"), 2)}, "before it ends"),
        ("slt", {"between": (60, 70)}, "from 1:00.0 on: it ends at 0:0"),
        ("slt", {"between": [(1, 2), (60, 70)]}, "from 1:00.0 on: it ends at 0:0"),
        ("slt", {"between": (1e308, float("inf"))}, "on: it ends at 0:0"),
        ("slt", {"between": []}, "a start and an end"),
        ("slt", {"between": [(1, 2), 3]}, "a start and an end"),
        ([None, None], {}, "at least one is not None"),
        (["slt", "nobody"], {}, "Unknown voice 'nobody'"),
    ],
)
def test_what_would_not_work_is_refused(model, speaker, options, message):
    with pytest.raises(VoiceGradError, match=message):
        model.convert(examples.GREETING, speaker, **options)


def test_an_older_checkpoint_says_what_it_lacks(tiny_model):
    old = tiny_model()
    with pytest.raises(VoiceGradError, match=r"no separator\. It can convert whole recordings.*\(a, b\)"):
        old.convert(examples.GREETING, "a", background="keep")
    for attempt in (lambda: old.turns(examples.GREETING), lambda: old.convert(examples.GREETING, ["a", None])):
        with pytest.raises(VoiceGradError, match="cannot tell people apart"):
            attempt()
    assert len(old.convert(examples.GREETING, "a", between=(1, 2)).audio) == len(read(examples.GREETING))


@pytest.mark.parametrize(("options", "channels"), [(["--between", "0:01", "0:09.5"], 2), (["--drop-background"], 1)])
def test_a_folder_of_videos_keeps_its_pictures_and_its_timing(stems, tmp_path, options, channels, capsys):
    (tmp_path / "in").mkdir()
    source = film(tmp_path / "in/talk.mp4", sum(stems), FULL)
    soundfile.write(tmp_path / "in/radio.wav", stems[0][:FULL], FULL)
    command = ["convert", tmp_path / "in", "--speaker=slt", "--format=mkv", "--output", tmp_path / "out", *options]
    assert cli.main(list(map(str, command))) == 1
    assert "radio.wav has no pictures" in capsys.readouterr().err
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["talk.mkv"]
    assert pictures(tmp_path / "out/talk.mkv") == pictures(source)
    with av.open(str(tmp_path / "out/talk.mkv")) as made:
        sound = made.streams.audio[0]
        assert (sound.rate, sound.layout.nb_channels) == (FULL, channels)
    voice = soxr.resample(stems[0][:, 0], FULL, RATE)
    assert lag(voice[RATE // 10 :], read(tmp_path / "out/talk.mkv")) == pytest.approx(0.1, abs=0.02)


def test_the_table_of_turns(talk, tmp_path, capsys):
    soundfile.write(tmp_path / "talk.wav", talk[0], RATE)
    assert cli.main(["turns", str(tmp_path / "talk.wav")]) == 0
    heading, *lines = (line.split() for line in capsys.readouterr().out.splitlines())
    assert heading == ["start", "end", "person"] and [line[2] for line in lines] == list("0101")


def test_a_video_keeps_its_background_unless_told(model, tiny_model, stems, tmp_path):
    source = film(tmp_path / "talk.mkv", sum(stems)[: 4 * FULL], FULL, sound="flac")
    result = model.convert(source, "slt", seed=0)
    np.testing.assert_array_equal(result.audio, model.convert(source, "slt", seed=0, background="keep").audio)
    assert decibels(result.audio[:FULL]) == pytest.approx(decibels(stems[1][:FULL]), abs=0.1)
    assert decibels(model.convert(source, "slt", background="drop").audio[: FULL // 2]) < -80
    assert tiny_model().convert(source, "a").background is None  # it has no separator


def test_sound_with_a_cover_is_no_video(model, man, tmp_path):
    with av.open(str(tmp_path / "song.flac"), "w") as file:
        sound, cover = file.add_stream("flac", RATE, layout="mono"), file.add_stream("png", width=8, height=8)
        cover.pix_fmt, cover.disposition = "rgb24", av.stream.Disposition.attached_pic
        frame = av.AudioFrame.from_ndarray(man[None, :RATE], format="flt", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*cover.encode(av.VideoFrame(8, 8, "rgb24")), *cover.encode(), *sound.encode(frame), *sound.encode()])
    with av.open(str(tmp_path / "song.flac")) as file:
        assert file.streams.video
    assert model.convert(tmp_path / "song.flac", "slt").background is None


@pytest.mark.parametrize(("rate", "expected"), [(8000, RATE), (22_050, 22_050), (48_000, 48_000), (192_000, 192_000)])
def test_a_result_has_the_sources_rate_and_at_least_16_khz(model, tiny_model, man, rate, expected):
    for converter in (model, tiny_model()):  # the second has no top band, which is no news unless a rate is asked for
        result = converter.convert((rate, resampled(man[:RATE], rate)), converter.speakers[0])
        assert result.sample_rate == len(result.audio) == expected


@pytest.mark.parametrize("name", ["me.wav", "me.mp4"])
def test_a_result_never_replaces_its_source(tiny_model, man, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    source = film(tmp_path / name, man[:RATE, None], RATE) if "mp4" in name else tmp_path / name
    if not source.exists():
        soundfile.write(source, man[:RATE], RATE)
    (link := tmp_path / f"link{source.suffix}").symlink_to(source)
    content, model = source.read_bytes(), tiny_model()
    with source.open("rb") as file:
        results = [model.convert(given, "a") for given in (name, link, file, {"path": name})]
    monkeypatch.chdir(tmp_path.parent)
    for result in results:
        for path in (source, link, tmp_path / "new" / ".." / name):
            with pytest.raises(VoiceGradError, match="it is the source"):
                result.save(path)
    assert source.read_bytes() == content


@pytest.mark.parametrize("in_the_centre_too", [0, 0.5])
def test_surround_channels_without_speech_stay_as_recorded(model, man, in_the_centre_too):
    left, right = 0.5 * speech_rms(man) * chords(len(man)).T
    source = np.c_[left, right, man + in_the_centre_too * left, 0 * man, left / 2, right / 2].astype("f")
    made = model.convert((RATE, source), "slt", background="keep", seed=0).audio
    np.testing.assert_array_equal(np.delete(made, 2, axis=1), np.delete(source, 2, axis=1))
    assert cer(made[:, 2], TEXT["man"]) < 10 and semitones(median_pitch(made[:, 2]), median_pitch(man)) > 4


def test_stems_add_up_to_the_output_and_replace_nothing_unasked(model, stems, tmp_path, capsys):
    soundfile.write(source := tmp_path / "talk.wav", sum(stems)[: 5 * FULL], FULL)
    command = ["convert", str(source), "--speaker=slt", "--stems", f"--output={tmp_path}/new.wav"]
    assert cli.main(command) == 0
    whole, voice, behind = (soundfile.read(tmp_path / f"new{end}.wav")[0] for end in ("", "-voice", "-background"))
    np.testing.assert_allclose(voice + behind, whole, atol=1e-4)
    assert not voice[:FULL].any() and decibels(voice[2 * FULL :]) > decibels(behind) + 5
    assert cli.main(command) == 1 and "new-voice.wav exists already" in capsys.readouterr().err
    command[1] = str(tmp_path / "new-voice.wav")
    assert cli.main([*command, "--overwrite"]) == 1 and "it is an input" in capsys.readouterr().err


@pytest.fixture(scope="module")
def call(man, woman):
    """The man on the left. The woman, on the right, talks over him for a second, and then answers."""
    right = np.r_[np.zeros(RATE), woman[-2 * RATE : -RATE], np.zeros(len(man) - 2 * RATE), woman]
    return np.c_[np.pad(man, (0, len(woman))), right].astype("f")


def saved(folder, wave):
    soundfile.write(folder / "call.wav", wave, RATE, "FLOAT")
    return folder / "call.wav"


@pytest.mark.parametrize("given", [False, True])
def test_each_side_of_a_call_is_a_person_in_an_overlap_too(model, call, man, tmp_path, given):
    turns = model.turns(source := saved(tmp_path, call))
    assert [person for _, _, person in turns] == [0, 1, 1] and turns[1][1] < turns[0][1]
    made = model.convert(source, ["slt", None], turns=turns if given else None, seed=0).audio
    np.testing.assert_array_equal(made[:, 1], call[:, 1])
    assert cer(made[:, 0], TEXT["man"]) < 10 and semitones(median_pitch(made[:, 0]), median_pitch(man)) > 4
    made = model.convert(source, [None, "bdl"], turns=turns if given else None, seed=0).audio
    np.testing.assert_array_equal(made[:, 0], call[:, 0])
    assert semitones(*(median_pitch(wave[RATE : 2 * RATE, 1]) for wave in (made, call))) < -3


def test_a_call_into_one_voice_is_one_channel_with_both_sides(model, call, man, tmp_path):
    made = model.convert(saved(tmp_path, call), "slt", seed=0, keep_steps=True)
    assert made.audio.shape == call[:, 0].shape and np.abs(made.audio).max() < 1 and len(made.steps) == 2
    assert cer(made.audio[len(man) :], TEXT["woman"]) < 10
    assert decibels(made.audio[: len(man)]) == pytest.approx(decibels(man), abs=4)


@pytest.mark.parametrize(("gain", "delay"), [(0.2, 0), (0.03, 60), (0.01, 4000)])
def test_a_voice_that_bleeds_or_echoes_into_the_other_channel_does_not_stay_there(model, call, tmp_path, gain, delay):
    bleed = gain * np.roll(call[:, 0], delay)
    made = model.convert(saved(tmp_path, call + np.c_[0 * bleed, bleed]), ["slt", None], seed=0).audio
    alone = slice(3 * RATE, 5 * RATE)
    assert abs(np.corrcoef(made[alone, 1], bleed[alone])[0, 1]) < 0.2
