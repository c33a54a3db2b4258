"""What `voicegrad convert` reads, writes and says. The networks play no part, so a stand-in only reads."""

import io
import re
import resource
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import soundfile

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.writing import write
from voicegrad_hub.cli import main
from voicegrad_hub.conversion.result import Conversion


class Reader:
    def convert(self, audio, speaker, track=None, **settings):
        return Conversion(read(audio, track=track), 16_000, np.zeros((80, 1)), np.zeros((80, 1)))


def in_turn(model, sources, speaker, **settings):
    return (partial(model.convert, source, speaker, **settings) for source in sources)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(VoiceGrad, "from_pretrained", lambda *_, **__: Reader())
    monkeypatch.setattr("voicegrad_hub.model.attempts", in_turn)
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


def test_lost_sound_is_written_named_in_one_plain_line_and_an_error(folder, man, capsys):
    for name in ("cut\x1b.flac", "cut\x1b.mp3"):
        write(name, man, 16_000)
        content = (folder / name).read_bytes()
        (folder / name).write_bytes(content[: len(content) // 2])
        assert convert(name, output="half.wav") == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith(r"voicegrad: In cut\x1b.") and "truncated" in line
        assert soundfile.info("half.wav").duration == pytest.approx(len(man) / 32_000, rel=0.15)
    assert convert(name, "me.flac") == 1
    assert re.search(r"Converted 2 of 2.*\n.*mp3: it seems truncated", capsys.readouterr().err)


def test_a_wrong_header_that_loses_nothing_is_no_error(folder, man, capsys):
    soundfile.write("short.wav", man, 16_000)
    content = bytearray((folder / "short.wav").read_bytes())
    content[40:44] = (32_000).to_bytes(4, "little")
    (folder / "short.wav").write_bytes(content)
    assert convert("short.wav") == 0 and "all read" in capsys.readouterr().err


def test_a_name_that_was_made_up_replaces_no_file(folder, capsys):
    shutil.copy("me.flac", "another.flac")
    (folder / "me.wav").write_bytes(b"the only take")
    assert convert("another.flac", "me.flac", output=".") == 1
    assert re.search("me.wav exists.*--overwrite.*--resume", capsys.readouterr().err)
    assert not (folder / "another.wav").exists()
    assert convert("another.flac", "me.flac", "--resume", output=".") == 0
    assert (folder / "me.wav").read_bytes() == b"the only take" and soundfile.info("another.wav").frames
    assert convert("me.flac", "--overwrite", output=".") == 0 and soundfile.info("me.wav").frames


@pytest.mark.parametrize("kind", ["wav", "flac", "ogg", "opus", "mp3", "m4a", "webm"])
@pytest.mark.parametrize("output", ["out", "in"])
def test_an_interrupted_folder_says_how_to_go_on(folder, monkeypatch, capsys, output, kind):
    def interrupted(self, audio, *more, whole=Reader.convert, **settings):
        if len(converted) == 1:
            converted.append("Ctrl-C")
            raise KeyboardInterrupt
        converted.append(audio.name)
        return whole(self, audio, *more, **settings)

    converted = []
    monkeypatch.setattr(Reader, "convert", interrupted)
    for name in "abc":
        shutil.copy("me.flac", folder / f"in/{name}.aiff")
    assert convert("in", f"--format={kind}", output=output) == 130
    assert re.search("same command with --resume.*\nConverted 1 of 3", capsys.readouterr().err)
    assert convert("in", f"--format={kind}", "--resume", output=output) == 0
    assert converted == ["a.aiff", "Ctrl-C", "b.aiff", "c.aiff"]
    assert sorted(file.stem for file in (folder / output).glob(f"*.{kind}")) == list("abc")


@pytest.mark.parametrize("kind", ["wav", "flac", "ogg", "opus", "mp3", "m4a", "webm"])
def test_a_file_that_does_not_fit_is_named_and_the_rest_go_on(folder, man, capfd, kind):
    soundfile.write("in/long.wav", np.tile(man, 12), 16_000)
    soundfile.write("in/short.wav", man[:8000], 16_000)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        assert convert("in", f"--format={kind}") == 1
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert capfd.readouterr().err.splitlines() == [
        "Converted 1 of 2 recordings.",
        f"voicegrad: Cannot write {Path('out', 'long')}.{kind}: file too large.",
    ]
    assert [file.name for file in (folder / "out").iterdir()] == [f"short.{kind}"]
