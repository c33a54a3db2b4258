import os
import shutil
import signal

import pytest
import soundfile

from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio import writing
from voicegrad_hub.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(examples.GREETING, "me.flac")
    return tmp_path


def convert(*arguments, output="out", speaker="slt"):
    return main(["convert", *arguments, "--speaker", speaker, "--output", output])


def files(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def test_one_file_with_the_librarys_settings(model):
    assert convert("me.flac", "--sampler=dpm", "--start-level=5", "--no-bnf", "--seed=3", output="out.flac") == 0
    expected = model.convert("me.flac", "slt", sampler="dpm", start_level=5, bnf=False, seed=3).audio
    assert soundfile.info("out.flac").format == "FLAC"
    assert soundfile.read("out.flac")[0] == pytest.approx(expected, abs=1e-4)


def test_speakers(model, capsys):
    assert main(["speakers"]) == 0
    assert dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()) == model.descriptions


def test_a_voices_name_cannot_drive_the_terminal(tiny_model, capsys):
    tiny_model(["\x1b[2Jred\nline\u202e"]).save_pretrained("model")
    main(["speakers", "--model", "model"])
    assert capsys.readouterr().out.startswith(r"\x1b[2Jred\nline\u202e")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["me.flac"], {"speaker": "nobody"}, "The voices are: bdl, ls251"),
        (["absent.wav"], {}, "absent.wav: no such file"),
        (["notes.txt"], {}, "notes.txt: it is not audio"),
        (["me.flac", "--start-level=99"], {}, "from 1 to 20"),
        (["me.flac", "--model=no such model"], {}, "neither a folder nor a Hub id"),
        (["me.flac", "--device=abacus"], {}, "Unknown device"),
        (["me.flac"], {"output": "out.xyz"}, "must end in one of .wav"),
        (["me.flac"], {"output": "notes.txt/out.wav"}, "Cannot write"),
        (["me.flac", "notes.txt"], {}, "Give a folder"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(folder, capsys, arguments, options, message):
    (folder / "notes.txt").write_text("not sound")
    assert convert(*arguments, **{"output": "out.wav", **options}) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert files(folder) == ["me.flac", "notes.txt"]


def test_many_files_and_folders(folder, capsys, monkeypatch):
    for name in ("in/a.flac", "in/a.wav", "in/A.mp3", "in/deep/a.flac", "other/me.flac"):
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copy("me.flac", name)
    (folder / "in/broken.wav").write_text("no")
    loads, load = [], VoiceGrad.from_pretrained
    monkeypatch.setattr(VoiceGrad, "from_pretrained", lambda *a, **k: loads.append(1) or load(*a, **k))
    assert convert("in", "me.flac", "other/me.flac", "./me.flac", "--format=ogg") == 1
    assert files(folder / "out") == ["A.ogg", "a-2.ogg", "a-3.ogg", "deep/a.ogg", "me-2.ogg", "me.ogg"]
    summary = capsys.readouterr().err
    assert "Converted 6 of 7" in summary and "broken.wav" in summary
    assert len(loads) == 1


def test_an_input_is_never_overwritten(folder):
    original = (folder / "me.flac").read_bytes()
    os.link("me.flac", "hard.flac")
    os.symlink("me.flac", "soft.flac")
    for output in ("me.flac", "./me.flac", "hard.flac", "soft.flac", "new/../me.flac"):
        assert convert("me.flac", output=output) == 1
    assert convert("me.flac", "--format=flac", output=".") == 0
    assert (folder / "me.flac").read_bytes() == original
    assert (folder / "me-2.flac").exists()


def test_results_inside_the_input_folder_are_not_converted_again(folder):
    assert convert(".") == convert(".", "--overwrite") == 0
    assert files(folder) == ["me.flac", "out/me.wav"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_no_half_written_file(folder, monkeypatch, stop):
    def interrupted(path, *_):
        path.write_bytes(b"half")
        signal.raise_signal(stop)

    (folder / "out.wav").write_bytes(b"earlier")
    monkeypatch.setattr(writing, "_encode", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts by ignoring it
    try:
        assert convert("me.flac", output="out.wav") == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert files(folder) == ["me.flac", "out.wav"]
    assert (folder / "out.wav").read_bytes() == b"earlier"


def test_a_reference_at_48_khz_sounds_as_the_voice_that_learn_voice_saves(capsys):
    options = ["--sample-rate=48000", "--intonation=exact", "--seed=0"]
    shutil.copy(examples.MAN, "him.flac")
    assert main(["convert", "me.flac", "--reference=him.flac", "--output=direct.wav", *options]) == 0
    assert main(["learn-voice", "him.flac", "--name=him", "--output=voices"]) == 0
    assert convert("me.flac", "--model=voices", *options, speaker="him", output="saved.wav") == 0
    (direct, rate), (saved, _) = soundfile.read("direct.wav"), soundfile.read("saved.wav")
    assert rate == 48_000 and direct.any() and (direct == saved).all()

    assert main(["learn-voice", "him.flac", "--name=again", "--output=voices"]) == 1
    assert main(["convert", "me.flac", "--reference=him.flac", "--output=him.flac"]) == 1
    said = capsys.readouterr().err
    assert "not an empty folder" in said and "it is the input" in said
