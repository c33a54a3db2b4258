"""The reports on other languages, real rooms, songs, learned voices and the top band."""

import json
import re

import numpy as np
import pytest
import soundfile
from verifiers import write_verifier

from helpers import RATE, TEXT, named_rows, resampled
from voicegrad_hub.hub.checkpoint import read_config
from voicegrad_train.cli import main
from voicegrad_train.data import music
from voicegrad_train.evaluation import figures, judges, learned
from voicegrad_train.evaluation.verdicts import Judged, Panel


@pytest.fixture(scope="module")
def corpus(tmp_path_factory, model, man, woman):
    folder, rng = tmp_path_factory.mktemp("corpus"), np.random.default_rng(0)
    slt = model.convert((RATE, woman[: 3 * RATE]), "slt", seed=0, sample_rate=48_000).audio
    files = {
        "voices/slt/a": (slt, 48_000),
        "test/slt/a": (slt, 48_000),
        "test-studio/slt/a": (slt, 48_000),
        "unseen/him/a": (man[: 3 * RATE], RATE),
        "test-languages/en/a": (man, RATE),
        "test-rooms/a": (resampled(rng.normal(0, 0.2, 6000) * np.exp(-np.arange(6000) / 900), 48_000), 48_000),
        "test-noise/a": (rng.normal(0, 0.1, RATE), RATE),
        "test-references/her/0": (np.resize(woman, 11 * RATE), RATE),
        "test-references/him/0": (np.resize(man, 11 * RATE), RATE),
        "test-music/a": (music.synthetic(5000).astype(np.float32) / 10, RATE),
        **{f"test-references/her/{i}": (woman[i * RATE :][: 3 * RATE], RATE) for i in (1, 2, 3)},
    }
    for name, (wave, rate) in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(folder / f"{name}.flac", wave, rate)
    lines = ["path\ttext", f"unseen/him/a.flac\t{TEXT['man'][:50]}", f"test-languages/en/a.flac\t{TEXT['man']}"]
    (folder / "transcripts.tsv").write_text("\n".join(lines))
    return folder


@pytest.fixture
def evaluate(corpus, capsys, monkeypatch):
    monkeypatch.setattr(judges, "dnsmos", lambda wave, real=judges.dnsmos: real(np.resize(wave, 145_000)))  # one window

    def run(*options):
        status = main(list(map(str, ["evaluate", "--corpus", corpus, "--speakers", "slt", *options])))
        printed = capsys.readouterr()
        return named_rows(printed.out) if status == 0 else printed.err

    return run


def beside(cell):
    """A figure, and the one in brackets."""
    return [float(each.strip("()")) for each in re.sub(r"± \S+", "", cell).split()]


def test_languages_rooms_and_songs(evaluate):
    found = evaluate("--reports", "languages", "real-rooms", "singing")
    assert found["test-languages, mean"] == found["en"]
    assert max(beside(found["en"]["CER added (source)"])) < 10
    converted, in_the_room = beside(found["unseen, through a real room"]["MOS (source)"])
    assert converted > in_the_room + 0.5
    assert float(found["all"]["in tune (%)"]) > 70 and float(found["all"]["still voiced (%)"]) > 80
    assert float(found["by default, in any octave"]["in tune (%)"]) > 70


def test_a_picture_replaces_no_file_unasked(evaluate, tmp_path):
    (tmp_path / "top-band.png").write_text("mine")
    assert "top-band.png exists already" in evaluate("--reports", "top-band", "--pictures", tmp_path)
    assert (tmp_path / "top-band.png").read_text() == "mine"


def test_a_stream_has_rows_of_its_own(evaluate):
    assert list(evaluate("--live", "--figures", "mos")) == ["live, unseen, any speaker"]
    assert "With --live, the reports are" in evaluate("--live", "--reports", "singing")


def test_learned_voices_and_the_top_band(evaluate, monkeypatch, tmp_path):
    monkeypatch.setattr(learned, "_LENGTHS", (1, 10))
    options = "--clips-per-voice", 1, "--pictures", tmp_path, "--figures", "similarity"
    found = evaluate("--reports", "learned", "references", "voice-files", "vocoder", "top-band", *options)
    assert found["test-references, voices from 10 s"]["similarity"] == found["10 s"]["similarity"]
    first, again = (found[f"from the {each}"]["similarity"] for each in ("recording", "file's synthetic sentences"))
    assert first == found["10 s"]["similarity"] != again and float(again) > float(first) - 0.1
    assert float(found["10 s"]["similarity"]) > 0.75 and "1 s" not in found and "10 s, through a real room" in found
    assert 0 < float(found["lost"]["similarity"]) < 0.15
    ours, real = (float(next(iter(found[name].values()))) for name in ("learned her", "real, all"))
    assert ours == pytest.approx(real, abs=12) and (tmp_path / "top-band.png").exists()


def test_the_background_and_who_speaks(evaluate):
    found = evaluate("--reports", "background", "turns", "--limit", 1)
    assert float(found["the background's SDR (dB)"]["all"]) > 3
    assert float(found["voice from music alone (dB)"]["all"]) < -30
    assert float(found["their speech that goes to the right person"]["%"]) > 90
    assert float(found["dialogues whose every turn is within 1.5 semitones of its pitch alone"]["%"]) == 100


def test_anyones_own_recordings_need_no_corpus(corpus, tmp_path, capsys):
    options = ["evaluate", "--sources", corpus / "unseen", "--speakers", "slt", "--references", corpus / "voices"]
    assert main(list(map(str, [*options, "--verifier", write_verifier(tmp_path / "tiny.onnx")]))) == 0
    printed = capsys.readouterr().out
    assert {"identity", "leak", "similarity", "MOS (source)"} <= named_rows(printed)["unseen, any speaker"].keys()
    assert "There are no transcripts" in printed


def test_recording_does_not_shrink_a_row_by_a_forgotten_flag(evaluate, model, tmp_path):
    model.save_pretrained(tmp_path)
    before, options = read_config(tmp_path / "config.json"), ["--model", tmp_path, "--reports", "unseen", "--record"]
    assert "Nothing was recorded" in evaluate(*options)
    assert read_config(tmp_path / "config.json") == before
    evaluate(*options, "--allow-fewer")
    clips = {row.name: row.clips for row in read_config(tmp_path / "config.json").evaluation.rows}
    assert clips["unseen, any speaker"] == 1 and len(clips) == len(before.evaluation.rows)


def test_each_clips_cer_is_capped_and_counts_only_letters_and_digits():
    assert judges.capped_error_rate(["Çok güzel, 2!", "да"], ["çok-gizel 2", "нет нет нет"]) == pytest.approx(
        100 * (1 / 9 + 1) / 2
    )


def test_in_tune_counts_frames_within_half_a_semitone():
    def note(cents):
        time = np.arange(RATE) / RATE
        return sum(np.sin(2 * np.pi * 220 * 2 ** (cents / 1200) * k * time) / k for k in range(1, 9)) / 4

    for cents, share in ((35, 1), (65, 0)):
        voiced, kept, tuned = judges.in_tune(note(0), note(cents))
        assert kept > 0.9 * voiced > 80 and tuned / kept == pytest.approx(share, abs=0.05)


def test_a_verdict_is_kept_for_the_same_samples_only(man, tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(judges, "mos", lambda wave: asked.append(wave) or len(asked))
    assert [Judged(wave, Panel(tmp_path)).mos for wave in (man, man.copy(), man / 2)] == [1, 1, 2]


def test_new_voices_and_formants(evaluate, corpus, tmp_path):
    options = ["--verifier", write_verifier(tmp_path / "v.onnx"), "--figures", "identity", "--clips-per-voice", 1]
    found = evaluate(
        "--sources", corpus / "test-references", "--reports", "new-voices", "formants", "--limit", 2, *options
    )
    assert -1 < float(found["between two new voices"]["mean"]) < 0.9999
    assert float(found["to the nearest offered voice"]["highest"]) < float(found["0"]["identity"])
    assert len({found[shift]["identity"] for shift in ("-4", "0", "+4")}) == 3


def test_a_sampler_is_measured_and_each_clip_is_written(evaluate, tmp_path):
    options = ["--reports", "unseen", "--figures", "similarity", "--json", tmp_path / "clips.json", "--overwrite"]
    found = [evaluate(*options, *more)["unseen, any speaker"] for more in ([], ["--sampler=dpm", "--start-level=1"])]
    assert float(found[1]["similarity"]) < float(found[0]["similarity"]) - 0.1  # one level converts nothing
    (clip,) = json.loads((tmp_path / "clips.json").read_text())
    assert clip["source"].endswith("a.flac") and clip["settings"] == {"sampler": "dpm", "start_level": 1}
    assert clip["similarity"] == pytest.approx(float(found[1]["similarity"]), abs=1e-3)
    assert "exists already" in evaluate(*options[:-1])
    assert "not with --live or --record" in evaluate("--sampler=dpm", "--record")


@pytest.mark.parametrize("place", ["him", "slt/him"])
def test_another_systems_outputs_are_scored(evaluate, corpus, tmp_path, place):
    (theirs := tmp_path / "theirs" / place).mkdir(parents=True)
    assert "is named as one in" in evaluate("--converted", tmp_path / "theirs")
    soundfile.write(theirs / "a.wav", *soundfile.read(corpus / "voices/slt/a.flac"))  # the very target
    assert float(evaluate("--converted", tmp_path / "theirs", "--figures", "similarity")["theirs"]["similarity"]) > 0.99


def test_the_margin_covers_the_true_rate_nineteen_times_in_twenty():
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        added, lengths = rng.normal(1, 3, 12), rng.uniform(30, 200, 12)
        covered.append(abs(np.average(added, weights=lengths) - 1) < figures._margin(added, lengths))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)
