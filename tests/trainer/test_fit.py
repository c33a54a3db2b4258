"""`voicegrad-train fit` on a tiny corpus."""

import os
import re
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
from voicegrad_hub.hub.checkpoint import read_config
from voicegrad_hub.hub.locating import BUNDLED
from voicegrad_hub.networks.config import Architecture
from voicegrad_train.cli import main
from voicegrad_train.data.cache import Clip
from voicegrad_train.data.features import Treatment, glottal_phase
from voicegrad_train.data.preparation import open_cache
from voicegrad_train.data.speakers import find_speakers
from voicegrad_train.evaluation import judges
from voicegrad_train.objectives.acoustic import AcousticObjective
from voicegrad_train.recipe import read_recipe
from voicegrad_train.trainer.fit import _KINDS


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
        ("encoder", "mel"),
        ("adversarial", "mel_discriminator"),
    ):
        assert late_loss("out", stage, name) < late_loss("still", stage, name), stage
    assert main(project(["encoder", "score"], steps=40, output="mute", by_kind={"score": "learning_rate = 0"})) == 0
    assert late_loss("out", "score", "denoising") < late_loss("mute", "score", "denoising")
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
    for sign in ("cache/*.safetensors", "out/run/encoder/state.safetensors", "out/run/adversarial/state.safetensors"):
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
    for stage in ("vocoder", "encoder", "adversarial", "score", "tracker"):
        assert main([*project(), "--stage", stage]) == 0
    assert equal(weights("out"), weights("in-order"))


def test_a_nan_stops_the_run_and_keeps_the_last_good_checkpoint(project, monkeypatch, capsys):
    healthy = AcousticObjective.losses
    with monkeypatch.context() as patch:
        patch.setattr(
            AcousticObjective,
            "losses",
            lambda self, batch, rng, step: {
                k: v * (torch.nan if step == 5 else 1) for k, v in healthy(self, batch, rng, step).items()
            },
        )
        assert main(project(["encoder"], steps=8)) == 1
    assert "Stopped at step 6 of stage 'encoder'" in capsys.readouterr().err
    assert load_file("out/run/encoder/state.safetensors")["step"] == 4
    assert VoiceGrad.from_pretrained("out").speakers == ["her", "him"]
    assert main(project(["encoder"], steps=8)) == main(project(["encoder"], steps=8, output="healthy")) == 0
    assert equal(weights("out"), weights("healthy"))


SPY = """
import os, sys, safetensors.torch
from voicegrad_train import cli
from voicegrad_train.data import batches as data
from voicegrad_train.trainer import fit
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
    assert not torch.equal(
        *(load_file(f)["acoustic.outlet.weight"] for f in ("encoder0", "out/run/initial.safetensors"))
    )
    assert VoiceGrad.from_pretrained("out").speakers == ["her", "him"]


def test_training_from_a_checkpoint_keeps_what_it_knew_and_solves_the_voices(project, tiny_model):
    tiny_model(["x", "him"], added_voices=1).half().float().save_pretrained("parent")
    assert main(project(["score"], top='start_from = "parent"')) == 0
    ours, theirs = weights("out"), weights("parent")
    changed = {name.split(".")[0] for name in ours if not torch.equal(ours[name], theirs[name])}
    assert changed == {"voices", "denoiser"}
    assert ours["voices.pitch_range"][0, 0] > 160 > ours["voices.pitch_range"][1, 0]
    assert VoiceGrad.from_pretrained("out").descriptions == {"her": "", "him": "about him"}


RELEASED_RECIPE = 'start_from = "bundled"\n[data]\nvoices = "speakers"\n' + "".join(
    f'[[stages]]\nname = "{kind}"\nkind = "{kind}"\nsteps = 9\n' for kind in ("score", "adversarial", "talker")
)
DOCUMENTED_RECIPE = re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs/train.md").read_text(encoding="utf-8"))[0]


@pytest.mark.shipped
@pytest.mark.parametrize("recipe", [RELEASED_RECIPE, DOCUMENTED_RECIPE], ids=["released", "documented"])
def test_a_short_run_on_a_corpus_has_voices_as_good_as_learn_voices(model, man, woman, tmp_path, monkeypatch, recipe):
    monkeypatch.chdir(tmp_path)
    os.makedirs("speakers/her")
    soundfile.write("speakers/her/a.wav", np.tile(woman, 3), RATE)
    (tmp_path / "recipe.toml").write_text(recipe)
    assert main(["fit", "recipe.toml", "--output", "out", "--steps", "1"]) == 0
    trained, learned = (
        judges.voice_print([converter.convert((RATE, man), voice, seed=0).audio]) @ judges.voice_print([woman])
        for converter, voice in ((VoiceGrad.from_pretrained("out"), "her"), (model, model.learn_voice(examples.WOMAN)))
    )
    assert trained > learned - 0.02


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


def test_revoiced_content_is_made_once_and_trained_on(project, tiny_model, tmp_path, monkeypatch, capsys):
    load, files = Clip.load, set()

    def watched(clip, names, *span):
        files.update([clip.file.resolve()] * names[-1].startswith("content"))
        return load(clip, names, *span)

    assert main(project(["encoder"], output="nothing", extra="revoiced = 1")) == 1
    assert "revoiced needs a model that converts" in capsys.readouterr().err
    tiny_model().save_pretrained("parent")
    own, options = set(tmp_path.glob("cache/*")), {"top": 'start_from = "parent"', "extra": "revoiced = 1"}
    assert main(project(["encoder"], **options)) == 0
    copies = {file: file.stat().st_mtime_ns for file in set(tmp_path.glob("cache/*")) - own}
    assert len(copies) == 9
    for file in copies:
        original = load_file(file.with_stem(file.stem.split("-")[0]))["content0"]
        assert load_file(file)["content0"].shape == original.shape
        assert not torch.equal(load_file(file)["content0"], original)

    (lost := min(copies)).unlink()
    monkeypatch.setattr(Clip, "load", watched)
    assert main(project(["encoder"], output="again", **options)) == 0
    assert [file for file, written in copies.items() if file.stat().st_mtime_ns != written] == [lost]
    assert len(files & copies.keys()) >= 6 and equal(weights("out"), weights("again"))


def test_a_run_is_not_silently_changed_or_overwritten(project, tiny_model, capsys):
    assert main(project(["encoder"])) == 0
    tiny_model().save_pretrained("precious")
    for arguments, message in (
        (lambda: project(["encoder"], extra="background = 0.9"), "different background"),
        (lambda: project(["encoder"], top="seed = 1"), "different seed"),
        (lambda: project(["encoder"], content_layers=2), "different [model]"),
        (lambda: project(["encoder"], output="precious"), "did not make it"),
        (lambda: os.remove("voices/him/0.wav") or project(["encoder"]), "different recordings"),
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
        ({"network": "unet", "kinds": ["encoder"]}, "U-Net has no encoder"),
        ({"kinds": ["score"]}, "put an encoder stage before it"),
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
    config, bundled = read_config(BUNDLED / "config.json"), recipes["bundled"]
    assert [voice.id for voice in bundled.voices] == config.speakers
    assert bundled.model.items() <= vars(config.architecture).items()
    for name in ("dsm", "dpm", "dsm-bnf", "dpm-bnf"):
        recipe = recipes[f"paper-{name}"]
        (stage,), shape = recipe.stages, Architecture(**recipe.model)
        assert (shape.network, shape.schedule, shape.bnf) == ("unet", name[:3], "bnf" in name)
        assert (stage.optimiser, stage.learning_rate, stage.batch, shape.width) == ("adam", 0.001, 16, 512)


def test_the_recipe_from_nothing_trains_every_network_before_it_is_read():
    recipe = read_recipe(ROOT / "train/recipes/from-nothing.toml")
    assert Architecture(**recipe.model) == read_config(BUNDLED / "config.json").architecture
    last = {stage.kind: place for place, stage in enumerate(recipe.stages)}
    for kind, (_, read) in _KINDS.items():
        assert all(last[other] <= last[kind] for other in read - {"adversarial"}), kind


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
