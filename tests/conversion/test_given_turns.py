"""Turns from a list or an RTTM file."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from helpers import RATE, median_pitch, semitones
from voicegrad_hub import VoiceGradError, cli
from voicegrad_hub.conversion.given_turns import rttm, turns_of, who_speaks

LINE = "SPEAKER talk 1 {} {} <NA> <NA> {} <NA> <NA>"
turns = st.lists(st.tuples(st.integers(0, 70), st.integers(1, 20), st.integers(0, 2)), min_size=1, max_size=6).map(
    lambda rows: [(start / 8, (start + length) / 8, person) for start, length, person in rows]
)


@given(turns)
def test_what_is_written_is_read_back(tmp_path_factory, turns):
    (file := tmp_path_factory.getbasetemp() / "x.rttm").write_text(rttm(turns := [*turns, (9, 10, 0)], "my talk"))
    assert turns_of(file) == sorted(turns)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_another_diarizers_people_are_numbered_as_they_first_speak(tmp_path, encoding):
    lines = [";; by hand", LINE.format(4, 1, "SPEAKER_00"), "", LINE.format(0.5, 2, "Zoë").replace(" ", "\t")]
    (tmp_path / "x.rttm").write_bytes("\r\n".join(lines).encode(encoding))
    assert turns_of(tmp_path / "x.rttm") == [(0.5, 2.5, 0), (4, 5, 1)]


@given(turns)
def test_only_what_is_surely_theirs_stays_with_a_person_without_a_voice(turns):
    turns, time = [*turns, (12, 13, 1)], np.arange(900) * 256 / RATE
    who = who_speaks(turns, [False, True, True], len(time))

    def within(people, collar=0.0):
        return np.any([(time >= a - collar) & (time < b + collar) & (who in people) for a, b, who in turns], axis=0)

    assert (who[within([1, 2]) | ~within([0], 0.27)] > 0).all()
    assert (who[within([0]) & ~within([1, 2])] == 0).all()


@pytest.mark.parametrize(
    ("voices", "given", "cause"),
    [
        ("a", [(0, 1, 0)], "need a list of voices"),
        (["a"], [(0, 1, 0), (1, 2, 1)], "more people.*0:01.0 to 0:02.0"),
        (["a"], [(1, 0, 0)], "A turn is a start and an end"),
        (["a"], [(0, float("nan"), 0)], "A turn is a start and an end"),
        (["a"], [], "must be an RTTM file"),
        (["a"], [(0, 1, 0), (50, 51, 0)], "not those of the audio"),
        (["a", None], [(0, 1, 1)], "None of the turns"),
        (["a"], LINE.format(0, 1, "x").replace("SPEAKER", "SPEAKR"), "line 1 is not like"),
        (["a"], "", "no SPEAKER lines"),
        (["a"], "\n" + LINE.format("soon", 1, "x"), "line 2 is not like"),
        (["a"], f"{LINE.format(0, 1, 'x')}\n{LINE.format(0, 1, 'x').replace('talk', 'other')}", "2 recordings"),
    ],
)
def test_bad_turns_are_refused_with_the_cause(tiny_model, man, tmp_path, voices, given, cause):
    if isinstance(given, str):
        (file := tmp_path / "x.rttm").write_text(given)
    with pytest.raises(VoiceGradError, match=cause):
        tiny_model().convert((RATE, man[: 2 * RATE]), voices, turns=file if isinstance(given, str) else given)


def test_a_corrected_file_decides_who_is_converted(model, man, woman, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("my talk.wav", np.r_[man[: 4 * RATE], woman[: 4 * RATE]], RATE)
    assert cli.main(["turns", "my talk.wav", "--output", "talk.rttm"]) == 0
    assert [person for _, _, person in turns_of("talk.rttm")] == [0, 1]
    (tmp_path / "talk.rttm").write_text(rttm([(0, 2, 0), (2, 8, 1)], "talk"))
    assert cli.main(["convert", "my talk.wav", "--people=-,slt", "--turns=talk.rttm", "--output=out.wav"]) == 0
    source, made = (soundfile.read(name, dtype="float32")[0] for name in ("my talk.wav", "out.wav"))
    np.testing.assert_array_equal(made[: 2 * RATE], source[: 2 * RATE])
    assert semitones(*(median_pitch(wave[2 * RATE : 4 * RATE]) for wave in (made, source))) > 2
