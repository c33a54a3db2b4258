import json

import numpy as np
import pytest
import soundfile

from helpers import HOSTILE, RATE, TEXT, cer, encode, median_pitch, semitones
from voicegrad_hub import VoiceGrad, examples
from voicegrad_train.cli import main
from voicegrad_train.evaluation import judges


def add(folder, name, output, *options):
    return main(["add-voice", str(folder), "--name", name, "--output", str(output), *map(str, options)])


def test_two_voices_are_added_and_the_old_ones_stay_the_same(model, man, woman, tmp_path, capsys):
    (one_long := tmp_path / "her").mkdir()
    encode(one_long / "memo", np.tile(woman, 8), "ipod", "aac")
    (one_long / "notes.txt").write_text("not sound")
    soundfile.write(one_long / "silence.wav", np.zeros(RATE), RATE)
    assert add(one_long, HOSTILE, tmp_path / "first", "--description", "mine") == 0
    said = capsys.readouterr().err
    assert "seconds of speech in 1 of 3 files" in said
    assert "notes.txt: it is not audio" in said and "silence.wav: it holds no voiced speech" in said
    assert cer(soundfile.read(tmp_path / "first/sample.wav", dtype="float32")[0], TEXT["woman"]) < 8
    assert json.loads((tmp_path / "first/config.json").read_text())["evaluation"] is None

    (many_short := tmp_path / "him").mkdir()
    for i in range(8):
        soundfile.write(many_short / f"{i}.flac", man, RATE)
    assert add(many_short, "../Åke 声", tmp_path / "second", "--model", tmp_path / "first") == 0

    first, second = (VoiceGrad.from_pretrained(tmp_path / name) for name in ("first", "second"))
    assert second.speakers == [*model.speakers, HOSTILE, "../Åke 声"] and second.descriptions[HOSTILE] == "mine"
    for earlier, speakers in ((model, model.speakers[::6]), (first, [HOSTILE])):
        for speaker in speakers:
            for sampler in ("fast", "dpm"):
                before, after = (
                    each.convert(examples.GREETING, speaker, sampler=sampler, seed=0) for each in (earlier, second)
                )
                assert np.array_equal(before.audio, after.audio)

    her = judges.voice_print([woman])
    results = {speaker: first.convert((RATE, man), speaker, seed=0).audio for speaker in first.speakers}
    assert max(results, key=lambda speaker: judges.voice_print([results[speaker]]) @ her) == HOSTILE
    assert abs(semitones(median_pitch(results[HOSTILE]), median_pitch(woman))) < 1


@pytest.mark.parametrize(
    ("folder", "name", "output", "message"),
    [
        ("speech", "me", "out", "at least 30 seconds"),
        ("speech", "slt", "out", "'slt' is taken"),
        ("speech", " ", "out", "needs a name"),
        ("speech", "me", "speech", "not an empty folder"),
        ("absent", "me", "out", "absent does not exist"),
    ],
)
def test_refusals_leave_nothing(man, tmp_path, capsys, folder, name, output, message):
    (tmp_path / "speech").mkdir()
    soundfile.write(tmp_path / "speech/a.flac", np.pad(man, (0, 40 * RATE)), RATE)  # pauses don't count
    assert add(tmp_path / folder, name, tmp_path / output) == 1
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.flac", "speech"]


def test_two_people_are_refused_unless_said_to_be_one(man, woman, tmp_path, capsys):
    soundfile.write(tmp_path / "talk.wav", np.tile(np.r_[man, woman], 4), RATE)
    assert add(tmp_path / "talk.wav", "me", tmp_path / "out") == 1
    assert "2 people seem to speak" in capsys.readouterr().err and not (tmp_path / "out").exists()
    assert add(tmp_path / "talk.wav", "me", tmp_path / "out", "--people", 1) == 0
