"""`voicegrad-train fit` on a tiny corpus."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from helpers import ALL_STAGES, RATE, ROOT, late_loss, tiny_architecture
from voicegrad_hub import VoiceGrad, VoiceGradError, examples
from voicegrad_hub.hub.locating import BUNDLED
from voicegrad_hub.networks.config import read_config
from voicegrad_hub.networks.denoiser import Scaling
from voicegrad_train.cli import main
from voicegrad_train.corpus.cache import Clip
from voicegrad_train.corpus.features import Treatment
from voicegrad_train.corpus.glottis import glottal_phase
from voicegrad_train.corpus.preparation import open_cache
from voicegrad_train.corpus.speakers import find_speakers
from voicegrad_train.objectives import denoiser as score_objective
from voicegrad_train.objectives.denoiser import ScoreObjective
from voicegrad_train.recipe import read_recipe


def weights(folder):
    return load_file(f"{folder}/model.safetensors")


def equal(ours, theirs):
    return ours.keys() == theirs.keys() and all(torch.equal(ours[name], theirs[name]) for name in ours)


def log(stage):
    return EventAccumulator(f"out/run/{stage}").Reload()


def test_every_stage_trains_logs_and_gives_a_model(project, tmp_path, capsys):
    (tmp_path / "voices/him/broken.wav").write_text("not sound")
    soundfile.write("voices/her/silent.wav", np.zeros(RATE), RATE)
    assert main(project(steps=40)) == 0
    said = capsys.readouterr().err
    assert "broken.wav: it is not audio" in said and "silent.wav: it holds no voiced speech" in said
    assert "40/40" in said
    model = VoiceGrad.from_pretrained("out")
    assert model.speakers == ["her", "him"]
    assert np.isfinite(model.convert(examples.GREETING, "him").audio).all()
    assert main(project(steps=40, output="still", extra="learning_rate = 0")) == 0
    for stage, name in (
        ("tracker", "pitch"),
        ("vocoder", "spectra"),
        ("score", "centre"),
        ("adversarial", "mel_discriminator"),
    ):
        assert late_loss("out", stage, name) < late_loss("still", stage, name), stage
    tags = log("score").Tags()
    assert "valid/mel_error" in tags["scalars"] and tags["images"] and tags["audio"]


# Runs the command, and is killed the moment that a file which matches the first argument gets its name.
KILLED_AT = """
import os, pathlib, signal, sys
from voicegrad_train import cli
sign, replace = sys.argv.pop(1), os.replace
def fatal(source, target):
    replace(source, target)
    if pathlib.Path(target).match(sign):
        os.kill(os.getpid(), signal.SIGKILL)
os.replace = fatal
sys.exit(cli.main())
"""


def test_a_killed_run_resumes_to_the_same_weights(project, tmp_path):
    command = [sys.executable, "-m", "voicegrad_train.cli"]
    subprocess.run([*command, *project(steps=12, output="unbroken")], check=True, capture_output=True)
    shutil.rmtree("cache")
    for sign in ("cache/*.safetensors", "out/run/score/state.safetensors", "out/run/adversarial/state.safetensors"):
        killed = subprocess.run([sys.executable, "-c", KILLED_AT, sign, *project(steps=12)], capture_output=True)
        assert killed.returncode == -signal.SIGKILL and list(tmp_path.glob(sign))
    assert not os.path.exists("out/run/adversarial/result.safetensors")
    subprocess.run([*command, *project(steps=12)], check=True, capture_output=True)
    assert equal(weights("out"), weights("unbroken"))
    assert equal(*(load_file(f"{run}/run/adversarial/result.safetensors") for run in ("out", "unbroken")))


def test_stages_may_run_in_any_order_that_their_needs_allow(project, capsys):
    assert main(project(output="in-order")) == 0
    assert main([*project(), "--stage", "adversarial"]) == 1
    assert "builds on stage 'vocoder'" in capsys.readouterr().err
    for stage in ("score", "vocoder", "adversarial", "tracker"):
        assert main([*project(), "--stage", stage]) == 0
    assert equal(weights("out"), weights("in-order"))


def test_a_nan_stops_the_run_and_keeps_the_last_good_checkpoint(project, monkeypatch, capsys):
    healthy = ScoreObjective.losses
    with monkeypatch.context() as patch:
        patch.setattr(
            ScoreObjective,
            "losses",
            lambda self, batch, rng, step: {
                k: v * (torch.nan if step == 5 else 1) for k, v in healthy(self, batch, rng, step).items()
            },
        )
        assert main(project(["score"], steps=8)) == 1
    assert "Stopped at step 6 of stage 'score'" in capsys.readouterr().err
    assert load_file("out/run/score/state.safetensors")["step"] == 4
    assert VoiceGrad.from_pretrained("out").speakers == ["her", "him"]
    assert main(project(["score"], steps=8)) == main(project(["score"], steps=8, output="healthy")) == 0
    assert equal(weights("out"), weights("healthy"))


SPY = """
import os, sys, safetensors.torch
from voicegrad_train import cli
from voicegrad_train.corpus import batches as data
from voicegrad_train.training import fit
rank, draw, train = os.environ["RANK"], data.Pool.draw, fit.train
def noting(self, rng, frames):
    crop = draw(self, rng, frames)
    print(crop.clip.file.name, crop.start, file=open(f"seen{rank}", "a"), flush=True)
    return crop
def keeping(objective, learner, *rest):
    train(objective, learner, *rest)
    safetensors.torch.save_file(learner.parts.state_dict(), f"{objective.stage.name}{rank}")
data.Pool.draw, fit.train = noting, keeping
sys.exit(cli.main())
"""


def test_two_processes_see_different_data_and_end_with_the_same_weights(project, tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    ]
    loopback = {**os.environ, "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    run = subprocess.run(
        [*launcher, "spy.py", *project(top='precision = "bfloat16"')],
        env=loopback,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert run.returncode == 0, run.stderr
    seen = [(tmp_path / f"seen{rank}").read_text().splitlines() for rank in (0, 1)]
    assert sum(a != b for a, b in zip(*seen, strict=False)) > 0.8 * len(seen[0])
    for stage in ALL_STAGES:
        assert equal(load_file(f"{stage}0"), load_file(f"{stage}1"))
    assert not torch.equal(load_file("score0")["score.voices"], load_file("out/run/start.safetensors")["score.voices"])
    assert VoiceGrad.from_pretrained("out").speakers == ["her", "him"]


def test_training_from_a_checkpoint_keeps_what_it_knew(project, tiny_model):
    tiny_model(["x", "him"], added_voices=1).half().float().save_pretrained("parent")
    assert main(project(["tracker"], top='start_from = "parent"')) == 0
    ours, theirs = weights("out"), weights("parent")
    assert torch.equal(ours["score.voices"][1], theirs["score.voices"][1])
    assert all(
        torch.equal(ours[name], theirs[name])
        for name in ("vocoder.inlet.weight", "score.link.weight", "statistics.mean")
    )
    assert VoiceGrad.from_pretrained("out").descriptions == {"her": "", "him": "about him"}


@pytest.mark.parametrize(("schedule", "bnf"), [("dpm", True), ("dsm", False)])
def test_the_papers_network_trains(project, tiny_model, schedule, bnf):
    tiny_model().save_pretrained("parent")
    assert (
        main(
            project(
                ["score"],
                top='start_from = "parent"',
                steps=20,
                extra='optimiser = "adam"',
                network="unet",
                schedule=schedule,
                bnf=bnf,
            )
        )
        == 0
    )
    assert VoiceGrad.from_pretrained("out").samplers == [schedule]
    losses = [event.value for event in log("score").Scalars("loss/denoising")]
    assert np.mean(losses[-5:]) < np.mean(losses[:5])


def test_typical_draws_only_the_rows_without_pitch_towards_the_networks_own_mel(project, monkeypatch):
    velocity, targets = Scaling.velocity, []
    monkeypatch.setattr(Scaling, "velocity", lambda self, *pair: targets.append(pair[0]) or velocity(self, *pair))
    for share in (0, 0.5, 1):
        extra = f"without_pitch = 0.25\nwithout_content = 0.25\ntypical = {share}"
        assert main(project(["score"], steps=1, output=f"out{share}", extra=extra)) == 0
    real, halfway, typical = targets
    assert torch.equal(real[:2], typical[:2])
    assert typical[2:].std(dim=1).max() == 0 < real[2:].std(dim=1).mean()  # an untrained network expects a flat mel
    torch.testing.assert_close(halfway, (real + typical) / 2)


def test_distilled_rows_lead_from_a_real_mel_to_the_networks_conversion(project, monkeypatch):
    pairs = []
    monkeypatch.setattr(score_objective, "speaker_noise", lambda *rows: pairs.append(rows[:2]) or rows[-1])
    extra = "without_pitch = 0\nwithout_content = 0.75\nspeaker_noise = 0\ntypical = 1\ndistilled = 0.7"
    assert main(project(["score"], steps=1, extra=extra)) == 0
    ((converted, sources),) = pairs
    assert len(converted) == len(sources) == 2
    assert converted.std(dim=1).max() < 1e-4  # an untrained network expects a flat mel
    assert sources.std(dim=1).mean() > 0.1


def test_revoiced_content_is_made_once_and_trained_on_by_its_share(project, tmp_path, monkeypatch):
    load, files = Clip.load, []

    def watched(clip, names, *span):
        if names[-1].startswith("content"):
            files.append(clip.file)
        return load(clip, names, *span)

    assert main(project(["score"], output="plain")) == 0
    own = set(tmp_path.glob("cache/*"))
    monkeypatch.setattr(Clip, "load", watched)
    extra = "background = 0\nrevoiced = 1\nrevoiced_copies = 3"
    assert main(project(["score"], extra=extra)) == 0
    copies = {file: file.stat().st_mtime_ns for file in set(tmp_path.glob("cache/*")) - own}
    assert len(copies) == 6 * 3
    assert [file.resolve() in copies for file in files] == [True] * 4 * 4 + [False]  # the last is validation's
    for file in copies:
        original = load_file(file.with_stem(file.stem.split("-")[0]))["content0"]
        assert load_file(file)["content0"].shape == original.shape
        assert not torch.equal(load_file(file)["content0"], original)

    (lost := min(copies)).unlink()
    assert main(project(["score"], extra=extra, output="again")) == 0
    assert [file for file, written in copies.items() if file.stat().st_mtime_ns != written] == [lost]
    assert equal(weights("out"), weights("again"))


def test_a_run_is_not_silently_changed_or_overwritten(project, tiny_model, capsys):
    assert main(project(["score"])) == 0
    tiny_model().save_pretrained("precious")
    for arguments, message in (
        (lambda: project(["score"], extra="background = 0.9"), "different background"),
        (lambda: project(["score"], top="seed = 1"), "different seed"),
        (lambda: project(["score"], content_layers=2), "different model"),
        (lambda: project(["score"], output="precious"), "did not make it"),
        (lambda: os.remove("voices/him/0.wav") or project(["score"]), "different recordings"),
    ):
        assert main(arguments()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"top": "sead = 1"}, "unknown key 'sead'"),
        ({"extra": "learnin_rate = 1"}, "unknown key 'stages[0].learnin_rate'"),
        ({"steps": 0}, "'stages[0].steps' is 0"),
        ({"steps": '"many"'}, "valid integer"),
        ({"kinds": ["dance"]}, "should be 'tracker'"),
        ({"network": "unet", "kinds": ["score"], "extra": "revoiced = 0.5"}, "Leave revoiced out"),
        ({"kinds": ["score"], "extra": "first_view = true"}, "first_view needs"),
        ({"top": "= oops"}, "line 2"),
        ({"top": 'voices = [{ id = "nobody" }]'}, "which has her, him"),
    ],
)
def test_a_bad_recipe_is_refused(project, capsys, change, message):
    assert main(project(**change)) == 1
    assert message in capsys.readouterr().err
    assert not os.path.exists("out")


def test_a_recipe_from_windows_is_read(tmp_path):
    text = (
        "[data]\r\nvoices = 'röster\\a'\r\ncrowd = ['b\\c']\r\n[[stages]]\r\nname = 'a'\r\nkind = 'score'\r\nsteps = 1"
    )
    for encoding in ("utf-16", "cp1252"):
        (path := tmp_path / "recipe.toml").write_bytes(text.encode(encoding))
        assert (read_recipe(path).data.voices, read_recipe(path).data.crowd) == ("röster/a", ("b/c",))


def test_the_committed_recipes_are_valid():
    recipes = {path.stem: read_recipe(path) for path in (ROOT / "train/recipes").glob("*.toml")}
    assert [voice.id for voice in recipes["voicegrad"].voices] == read_config(BUNDLED / "config.json").speakers
    for name in ("dsm", "dpm", "dsm-bnf", "dpm-bnf"):
        recipe = recipes[f"paper-{name}"]
        (stage,) = recipe.stages
        assert (recipe.model.network, recipe.model.schedule, recipe.model.bnf) == ("unet", name[:3], "bnf" in name)
        assert (stage.optimiser, stage.learning_rate, stage.batch, recipe.model.width) == ("adam", 0.001, 16, 512)


def test_the_cache_notices_a_changed_file(tiny_whisper, tmp_path, man):
    def features():
        return open_cache(tmp_path / "cache", tiny_architecture(tiny_whisper), torch.device("cpu")).get(
            path, Treatment(1)
        )

    soundfile.write(path := tmp_path / "a.wav", man[:RATE], RATE)
    first, times = features(), path.stat()
    written = first.file.stat().st_mtime_ns
    assert features() == first and first.file.stat().st_mtime_ns == written
    soundfile.write(path, man[RATE : 2 * RATE], RATE)
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))  # the same size and time
    assert not torch.equal(features().load(["mel"])[0], first.load(["mel"])[0])
    features().file.write_bytes(b"damaged")
    assert features().frames == first.frames


@pytest.mark.parametrize(
    ("used", "ignored"),
    [
        ({"ann": ["ann/a.wav", "ann/day 2/b.M4A"], "bo": ["bo/a.mp3"]}, ["ann/notes.txt", "ann/._a.wav", "loose.wav"]),
        ({"bdl": ["cmu_us_bdl_arctic/wav/arctic_a0001.wav"]}, ["cmu_us_bdl_arctic/orig/arctic_a0001.wav"]),
        ({"p225": ["VCTK-Corpus/wav48/p225/p225_001.wav"]}, ["VCTK-Corpus/txt/p225/p225_001.txt"]),
        (
            {"p225": ["wav48_silence_trimmed/p225/p225_001_mic1.flac"]},
            ["wav48_silence_trimmed/p225/p225_001_mic2.flac"],
        ),
        ({"84": ["LibriSpeech/dev-clean/84/121/84-121-0000.flac", "LibriSpeech/dev-clean/84/7/84-7-0000.flac"]}, []),
    ],
)
def test_corpora_are_read_as_they_unpack(tmp_path, used, ignored):
    with pytest.raises(VoiceGradError, match="no speakers"):
        find_speakers(tmp_path)
    for name in [*ignored, *(name for names in used.values() for name in names)]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert find_speakers(tmp_path) == {speaker: [tmp_path / name for name in names] for speaker, names in used.items()}


def test_glottal_closures_are_found_from_a_rough_pitch():
    pulses = np.zeros(RATE)
    pulses[37::125] = -1  # 128 Hz
    wave = np.convolve(pulses, np.exp(-np.arange(200) / 30) * np.cos(np.arange(200) * 0.25))[:RATE].astype(np.float32)
    phase, polarity = glottal_phase(wave, np.full(63, 130.0), np.full(63, True))
    assert polarity == -1
    assert np.abs((phase[37::125][8:-8] + 0.5) % 1 - 0.5).max() < 0.05


def test_the_papers_recipes_are_taken_by_name(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["fit", "paper-dpm", "--output", "out"]) == 1
    assert "The corpus folder voices does not exist" in capsys.readouterr().err
    assert main(["fit", "paper", "--output", "out"]) == 1
    assert "paper-dpm-bnf, paper-dpm, paper-dsm-bnf, paper-dsm." in capsys.readouterr().err
