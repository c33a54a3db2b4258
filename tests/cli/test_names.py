"""A voice is found however its name was typed."""

import unicodedata

import numpy as np
import pytest
import soundfile

from helpers import RATE
from voicegrad_hub import VoiceGradError, examples
from voicegrad_hub.cli import main
from voicegrad_hub.cli.convert import _people
from voicegrad_hub.hub.voices import check_name


@pytest.mark.parametrize(("stored", "typed"), [("NFD", "NFC"), ("NFC", "NFD")])
def test_accents_may_be_composed_or_not(tiny_model, stored, typed):
    stored, typed = (unicodedata.normalize(form, "José") for form in (stored, typed))
    model = tiny_model(["a", stored])
    expected = model.convert(examples.GREETING, stored, seed=0).audio
    for speaker in (typed, {typed: 0.5, stored: 0.5}):
        np.testing.assert_array_equal(model.convert(examples.GREETING, speaker, seed=0).audio, expected)
    assert model.without_voice(typed).speakers == ["a"]
    with pytest.raises(VoiceGradError, match="is taken"):
        check_name(model._config, typed)


def test_a_name_in_a_list_of_people_may_have_a_comma(tmp_path):
    (file := tmp_path / "Smith, Ann.voice").touch()
    known = ["slt", "Lee, Bo", "Lee"]
    found = list(_people(f"Lee, Bo,-, slt,{file},Lee,nobody", known))
    assert found == [
        "Lee, Bo",
        "-",
        "slt",
        str(file),
        "Lee",
        "nobody",
    ]


def test_speaker_takes_a_blend_or_a_voice_file(model, woman, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model.learn_voice((RATE, woman)).save("her, 2.voice", keep_speech=True)
    her = model.load_voice("her, 2.voice")
    command = ["convert", str(examples.GREETING), "--seed=0", "--output=out.wav"]
    for text, voice in (("her, 2.voice", her), ("slt:0.7, her, 2.voice:.3", {"slt": 0.7, her: 0.3})):
        assert main([*command, f"--speaker={text}"]) == 0
        wanted = model.convert(examples.GREETING, voice, seed=0).audio
        np.testing.assert_allclose(soundfile.read("out.wav")[0], wanted, atol=1e-4)
    for text, cause in (("slt:-1,bdl:2", "share of 'slt'"), ("slt:1..2", "must be a number"), ("x:1", "voice 'x'")):
        assert main([*command, f"--speaker={text}"]) == 1 and cause in capsys.readouterr().err
