"""The judges, `evaluate` and `benchmark`. Nothing here asserts a speed."""

import re

import numpy as np
import pytest
import soundfile
import torch

from helpers import RATE, TEXT, decibels, median_pitch, named_rows, pitch_track, rows, semitones
from voicegrad_hub import cli
from voicegrad_hub.cli.benchmark import measuring, memory, speed
from voicegrad_hub.cli.benchmark import speed as baselines
from voicegrad_hub.hub.checkpoint import read_config
from voicegrad_train.cli import main
from voicegrad_train.data import augment
from voicegrad_train.evaluation import conditions, judges, paper, reports


def test_mcd_and_lfc_follow_their_formulas_along_the_warping_path():
    cepstra, f0 = 10 * np.eye(31)[:6], np.array([100.0, 120, 0, 150, 130, 110])
    slower = (cepstra.repeat(2, axis=0) + 0.1, 2 * f0.repeat(2))
    mcd, lfc = judges.mcd_and_lfc((cepstra, f0), slower)
    assert mcd == pytest.approx(10 / np.log(10) * np.sqrt(2 * 31 * 0.1**2))
    assert lfc == pytest.approx(1)


def test_cer_is_counted_over_the_whole_set():
    assert judges.character_error_rate(
        ["A cat.", "it's a long-ish one"], ["A HAT", "IT'S A LONG ISH ONE"]
    ) == pytest.approx(100 / 24)


def test_the_hard_copies_are_what_their_names_say(woman):
    speech = woman[: 3 * RATE]
    copies = {name: change(speech, 0) for name, change in conditions.CONDITIONS.items()}
    assert semitones(median_pitch(copies["very low"]), 65) == pytest.approx(0, abs=1.5)
    assert semitones(median_pitch(copies["child-high"]), 330) == pytest.approx(0, abs=1.5)
    assert pitch_track(copies["whispered"])[1].mean() < 0.1 * pitch_track(speech)[1].mean()
    assert len(copies["fast"]) == pytest.approx(len(speech) / 1.5, rel=0.01)
    assert semitones(median_pitch(copies["fast"]), median_pitch(speech)) == pytest.approx(0, abs=1)
    assert decibels(augment.band_limit(copies["by telephone"], 5000, 7500)) < decibels(copies["by telephone"]) - 35


def test_evaluate_prints_records_and_draws(model, man, tmp_path, capsys, monkeypatch):
    speech, lines = man[: 2 * RATE], ["path\ttext"]
    readings = {speaker: model.convert((RATE, speech), speaker, seed=0).audio for speaker in ("slt", "bdl")}
    for name, wave in {
        "voices/slt": readings["slt"],
        "test/slt": readings["slt"],
        "test/bdl": readings["bdl"],
        "unseen/x": speech,
    }.items():
        (tmp_path / name).mkdir(parents=True)
        soundfile.write(tmp_path / name / "a.flac", wave, RATE)
        lines.append(f"{name}/a.flac\t{TEXT['man'][:40]}")
    (tmp_path / "transcripts.tsv").write_text("\n".join(lines))
    model.save_pretrained(tmp_path / "model")
    monkeypatch.setattr(paper, "_SWEPT_LEVELS", {"dpm": (3,), "dsm": (20,)})
    monkeypatch.setattr(judges, "dnsmos", lambda wave, real=judges.dnsmos: real(np.resize(wave, 145_000)))  # one window
    monkeypatch.setattr(reports, "_HARD", ["by telephone"])  # the others are slow
    wanted = ["parallel", "unseen", "room", "hard", "paper", "levels", "controls"]
    options = ["--speakers", "slt", "--record", "--allow-fewer", "--pictures", tmp_path, "--reports", *wanted]
    assert main(list(map(str, ["evaluate", "--corpus", tmp_path, "--model", tmp_path / "model", *options]))) == 0
    printed = named_rows(capsys.readouterr().out)
    assert printed["DPM+BNF"]["MCD"].endswith("(6.37)")
    assert float(printed["guidance 1"]["similarity"]) > float(printed["guidance 0"]["similarity"])
    recorded = {row.name: row for row in read_config(tmp_path / "model/config.json").evaluation.rows}
    assert (
        recorded["test"].clips == 1
        and recorded["test"].mcd < 6
        and f"{recorded['test'].mcd:.2f}" == printed["test"]["MCD"]
    )
    assert recorded["unseen, any speaker"].similarity > 0.95
    assert recorded["unseen, through a room"].source_mos < recorded["unseen, any speaker"].source_mos - 0.5
    assert recorded["unseen, by telephone"].source_mos < recorded["unseen, any speaker"].source_mos
    assert (tmp_path / "levels.png").exists() and (tmp_path / "journey.png").exists()


def test_the_benchmark_runs_its_baselines_and_says_what_they_are(monkeypatch, capsys):
    for module in (measuring, speed):
        monkeypatch.setattr(module, "SECONDS", 1)
    assert cli.main(["benchmark", "--rounds", "1"]) == 0
    printed = capsys.readouterr().out
    assert "not trained models" in printed and re.search(r"Peak memory.*\d GiB", printed)
    assert float(re.search(r"Learning a voice from ten seconds takes ([\d.]+) s", printed)[1]) > 0
    for name in ("fast", "dpm", "dsm", "kNN-VC's design", "content encoder", "vocoder", "voicegrad convert"):
        assert float(rows(printed)[name][0]) > 0


def test_the_device_benchmark_times_a_clip_and_sets_many_beside_one_file(monkeypatch, capsys):
    monkeypatch.setattr(speed, "_CLIPS", 2)
    monkeypatch.setattr(measuring, "SECONDS", 1)
    assert cli.main(["benchmark", "--device", "cpu", "--rounds", "1"]) == 0
    found = rows(capsys.readouterr().out)
    assert float(found["fast"][0]) > 0 and float(found["the paper's design"][1]) > 0
    share = 100 * float(found["2 clips"][0]) / float(found["one file"][0])
    assert float(found["2 clips"][1]) == pytest.approx(share, rel=0.1)


def test_the_video_benchmark_converts_its_own_film(monkeypatch, capsys):
    monkeypatch.setattr(memory, "_MINUTES", (0.1,))
    monkeypatch.setattr(memory, "in_new_process", lambda work, *given: work(*given))
    assert cli.main(["benchmark", "--video"]) == 0
    seconds, peak = rows(capsys.readouterr().out)["0.1"]
    assert float(seconds) > 0 and "GiB" in peak


def test_the_live_benchmark_measures_the_delay_that_the_stream_declares(model, capsys):
    assert cli.main(["benchmark", "--live", "--minutes", "0.1"]) == 0
    load, _, _, delay, _ = rows(capsys.readouterr().out)["0 to 10"]
    assert float(load) > 0
    assert float(delay) == pytest.approx(1000 * model.stream("slt", sample_rate=48_000).latency, abs=5)


def test_the_baselines_have_their_published_sizes():
    def sizes(design):
        with torch.device("meta"):
            run = design(speed.require("transformers", "This test"))
        modules = [cell.cell_contents for cell in run.__closure__ if isinstance(cell.cell_contents, torch.nn.Module)]
        return {
            type(module).__name__: sum(weight.numel() for weight in module.parameters()) / 1e6 for module in modules
        }

    assert sizes(baselines.paper_design)["SpeechT5HifiGan"] == pytest.approx(13.92, abs=0.02)
    assert sizes(baselines.knn_vc_design)["WavLMModel"] == pytest.approx(88.7, abs=0.5)
