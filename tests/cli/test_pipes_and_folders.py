"""What `voicegrad convert` reads, writes and says. The networks play no part, so a stand-in only reads."""

import io
import shutil
import sys

import numpy as np
import pytest
import soundfile

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.decoding.reading import read
from voicegrad_hub.cli import main
from voicegrad_hub.conversion.result import Conversion


class Reader:
    def convert(self, audio, speaker, track=None, **settings):
        return Conversion(read(audio, track=track), 16_000, np.zeros((80, 1)), np.zeros((80, 1)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(VoiceGrad, "from_pretrained", lambda *_, **__: Reader())
    shutil.copy(examples.GREETING, "me.flac")
    (tmp_path / "in").mkdir()
    return tmp_path


def convert(*arguments, output="out"):
    return main(["convert", *arguments, "--speaker", "slt", "--output", output])


@pytest.mark.parametrize(("options", "kind"), [([], "WAV"), (["--format=flac"], "FLAC")])
def test_a_pipe_gets_audio_and_nothing_else(folder, monkeypatch, capsysbinary, options, kind):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((folder / "me.flac").read_bytes())))
    assert convert("-", *options, output="-") == 0
    piped = capsysbinary.readouterr().out
    assert convert("me.flac", output=f"direct.{kind}") == 0
    assert piped == (folder / f"direct.{kind}").read_bytes()
    assert soundfile.info(io.BytesIO(piped)).format == kind


def test_standard_input_beside_a_file_named_like_it(folder, monkeypatch):
    shutil.copy("me.flac", "-")
    with open("me.flac") as piped:
        monkeypatch.setattr(sys, "stdin", piped)
        assert convert("-", "./-") == 0
        assert convert("-", output="me.flac") == 1  # it is the input
    assert sorted(path.name for path in (folder / "out").iterdir()) == ["-.wav", "stdin.wav"]


def test_mistakes_with_pipes_and_tracks(monkeypatch, capsys):
    assert convert("me.flac", "in", output="-") == convert("me.flac", "--track=2") == 1
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert convert("me.flac", output="-") == 1
    out, err = capsys.readouterr()
    assert not out and "several recordings" in err and "no sound track 2" in err and "to a terminal" in err


def test_a_folders_summary_says_what_it_passed_over(folder, capsys):
    for name in ("a.MTS", "b.ts", "c.mpeg", "d.3gpp", "e.aifc", "f.sph", "take.dat", ".hidden"):
        shutil.copy("me.flac", folder / "in" / name)
    for i in range(12):
        (folder / f"in/z{i}.txt").touch()
    assert convert("in") == 0
    assert sorted(path.stem for path in (folder / "out").iterdir()) == list("abcdef")
    summary = capsys.readouterr().err
    assert "Passed over 13" in summary and "take.dat" in summary and "and 3 .txt" in summary


def test_a_warning_is_one_plain_line_every_time(folder, capsys):
    content = (folder / "me.flac").read_bytes()
    (folder / "cut\x1b.flac").write_bytes(content[: len(content) // 2])
    for _ in range(2):
        assert convert("cut\x1b.flac") == 0
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith(r"voicegrad: warning: In cut\x1b.flac: ") and "truncated" in line
