"""A source comes back whole: its background, its other people, the time outside a stretch, and its pictures."""

import av
import numpy as np
import pytest
import soundfile
import soxr

from films import film, pictures
from helpers import RATE, TEXT, cer, decibels, lag, median_pitch, resampled, semitones
from voicegrad_hub import VoiceGradError, VoiceGradWarning, cli, examples
from voicegrad_hub.audio.decoding.reading import read
from voicegrad_hub.audio.speech_level import speech_rms
from voicegrad_train.corpus import augment, music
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
    assert cer(soxr.resample(new[:, 0], FULL, RATE), TEXT["man"]) < 8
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
        wanted = float(model._networks.pitch_range[model.speakers.index(voice), 0])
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


def test_too_few_or_too_many_voices_are_warned_of(model, talk, man):
    wave, turns = talk
    with pytest.warns(VoiceGradWarning, match=r"2 people speak.*Left as recorded: 0:0[23]\.\d to 0:0[56]\.\d, 0:"):
        result = model.convert((RATE, wave), ["slt"])
    inside = slice(turns[1].start + RATE // 2, turns[1].stop - RATE // 2)
    np.testing.assert_array_equal(result.audio[inside], wave[inside])
    with pytest.warns(VoiceGradWarning, match="fewer seem to speak"):
        model.convert((RATE, np.tile(man, 2)), ["slt", None])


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


@pytest.mark.parametrize(("options", "channels"), [(["--keep-background", "--between", "0:01", "0:09.5"], 2), ([], 1)])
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
        assert (sound.rate, sound.layout.nb_channels) == (FULL if options else 48_000, channels)
    voice = soxr.resample(stems[0][:, 0], FULL, RATE)
    assert lag(voice[RATE // 10 :], read(tmp_path / "out/talk.mkv")) == pytest.approx(0.1, abs=0.02)


def test_the_table_of_turns(talk, tmp_path, capsys):
    soundfile.write(tmp_path / "talk.wav", talk[0], RATE)
    assert cli.main(["turns", str(tmp_path / "talk.wav")]) == 0
    heading, *lines = (line.split() for line in capsys.readouterr().out.splitlines())
    assert heading == ["start", "end", "person"] and [line[2] for line in lines] == list("0101")


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (["--speaker=slt", "--start", "3"], "--start is taken for --start-level"),
        (["--speaker=slt", "--speaker=bdl"], "'slt' is ignored. For a voice for each person, use --people"),
    ],
)
def test_a_mistakable_option_works_as_it_did_but_warns(tmp_path, capsys, options, warning):
    assert cli.main(["convert", str(examples.GREETING), "--output", str(tmp_path / "a.wav"), *options]) == 0
    assert warning in capsys.readouterr().err
