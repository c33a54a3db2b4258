"""Corpora, transcripts and recipes as people keep them."""

import os

import pytest

from voicegrad_hub.support.errors import VoiceGradError, VoiceGradWarning
from voicegrad_train.data.speakers import find_speakers
from voicegrad_train.data.transcripts import read_transcripts
from voicegrad_train.recipe import read_recipe

pytestmark = pytest.mark.filterwarnings("error::voicegrad_hub.support.errors.VoiceGradWarning")


def corpus(root, *folders):
    for folder in folders:
        (root / folder).mkdir(parents=True, exist_ok=True)
        (root / folder / "a.wav").touch()
    return root


@pytest.mark.parametrize("folders", [("wavs/ann", "wavs/bo"), ("data/female/ann/day1", "data/male/bo")])
def test_speakers_inside_a_folder_that_is_plainly_a_group(tmp_path, folders):
    with pytest.warns(VoiceGradWarning, match="taken for different speakers"):
        found = find_speakers(corpus(tmp_path, *folders))
    assert found == {"ann": [tmp_path / folders[0] / "a.wav"], "bo": [tmp_path / folders[1] / "a.wav"]}


def test_subfolders_that_may_be_people_or_sessions_are_not_merged_in_silence(tmp_path):
    corpus(tmp_path, "paris/ann", "paris/bo")
    with pytest.warns(VoiceGradWarning, match=r'\(ann, bo\) are taken for sessions.*layout = "nested"'):
        assert list(find_speakers(tmp_path)) == ["paris"]
    assert list(find_speakers(tmp_path, "nested")) == ["ann", "bo"]
    assert list(find_speakers(tmp_path, "folders")) == list(find_speakers(tmp_path, known=["paris"])) == ["paris"]
    with pytest.raises(VoiceGradError, match="would be the speaker 'ann'"):
        find_speakers(corpus(tmp_path, "rome/ann"), "nested")


def test_subfolders_that_are_plainly_sessions(tmp_path):
    found = find_speakers(corpus(tmp_path, "ann/day 1", "ann/day 2", "recordings/2024-05-01", "recordings/2024-05-02"))
    assert {name: len(files) for name, files in found.items()} == {"ann": 2, "recordings": 2}


TEXTS = {"ann/a.wav": '"Well," she said, café', "bo/a.wav": 'Go on"'}
PLAIN = 'path\ttext\nann/a.wav\t"Well," she said, café\nbo/a.wav\tGo on"\n'
QUOTED = '"path"\t"text"\n"ann/a.wav"\t"""Well,"" she said,\ncafé"\n"bo/a.wav"\t"Go on"""\n'


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.encode("cp1252"),
        PLAIN.replace("path\ttext", " Path \t TEXT").encode("utf-8-sig"),
        PLAIN.replace("/", "\\").replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r").encode("utf-16-be"),
        PLAIN.replace("ann/", "C:\\Users\\me\\corpus\\ANN\\").replace("bo/", " ./bo/").encode(),
        ("My corpus\t\n\n" + PLAIN.replace("\n", "\t\n\t\n")).encode(),
        *(QUOTED.replace("\t", separator).encode() for separator in "\t,;"),
    ],
    ids=range(10),
)
def test_transcripts_however_they_were_saved(tmp_path, content):
    (corpus(tmp_path, "ann", "bo") / "transcripts.tsv").write_bytes(content)
    assert read_transcripts(tmp_path) == {tmp_path / name: text for name, text in TEXTS.items()}


def test_a_quotation_that_runs_over_two_rows_stays_two_rows(tmp_path):
    (corpus(tmp_path, "ann", "bo") / "transcripts.tsv").write_text('path\ttext\nann/a.wav\t"Well\nbo/a.wav\tthen"\n')
    assert list(read_transcripts(tmp_path).values()) == ['"Well', 'then"']


def test_what_is_wrong_with_transcripts_is_named(tmp_path):
    assert read_transcripts(corpus(tmp_path, "ann", "bo")) == {}
    file = tmp_path / "transcripts.tsv"
    file.write_bytes((PLAIN + "cy/a.wav\tGone\n").encode())
    with pytest.warns(VoiceGradWarning, match="cy/a.wav on line 4"):
        assert list(read_transcripts(tmp_path).values()) == list(TEXTS.values())
    file.write_bytes("path\ttext\nann/a.wav\tСъешь же ещё этих мягких французских булок\n".encode("cp1251"))
    with pytest.raises(VoiceGradError, match="transcripts.tsv: .*Save it as UTF-8"):
        read_transcripts(tmp_path)
    for text, cause in (
        ("ann/a.wav\tHello\n", "columns path and text"),
        ("path\ttext\na.wav\tHello\n", "name no recording"),
        ("path\ttext\nann/a.wav Hello\n", "Line 2 .* too few cells"),
        ("path,text\nann/a.wav,Well, hello\n", "Line 2 .* too many cells"),
        ("path\ttext\nann/a.wav\tHello\nann\\a.wav\tBye\n", "Line 3 .* different text"),
    ):
        file.write_text(text)
        with pytest.raises(VoiceGradError, match=cause):
            read_transcripts(tmp_path)


STAGE = 'stages = [{ name = "a", kind = "tracker", steps = 1 }]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_recipe_from_windows(tmp_path, encoding):
    text = STAGE + "voices = [{ id = 'Zoë' }]\n[data]\nvoices = 'my\\train'\n"
    (path := tmp_path / "a.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert (read_recipe(path).voices[0].id, read_recipe(path).data.voices) == ("Zoë", "my/train")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('data.voices = "C:\\Users\\me"', "line 2.*Windows path with /"),
        ('data.voices = "corpus\\"', "Windows path with /"),
        ('data.crowd = ["corpus\\train"]', r"'data.crowd\[0\]' is .*Windows path with /"),
        ("data.voices = “corpus”", "straight quotes"),
        *[("data.voices = 'D:\\corpus'", "'data.voices' is .*no such drive")] * (os.name != "nt"),
        ("data.share = 2", "'data.share' is 2: .*less than or equal to 1"),
        ("data.voice = 'x'", "unknown key 'data.voice'"),
        ("voices = [{ description = 'x' }]", r"the key 'voices\[0\].id' is missing"),
    ],
)
def test_what_is_wrong_with_a_recipe_is_named(tmp_path, text, cause):
    (path := tmp_path / "a.toml").write_text(STAGE + text, "utf-8")
    with pytest.raises(VoiceGradError, match=cause):
        read_recipe(path)


def test_a_key_of_another_kind_of_stage_is_unknown(tmp_path):
    (path := tmp_path / "a.toml").write_text(STAGE.replace("}", ", repulsion = 0.5 }"))
    with pytest.raises(VoiceGradError, match=r"unknown key 'stages\[0\].repulsion'"):
        read_recipe(path)
