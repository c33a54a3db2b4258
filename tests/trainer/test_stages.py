"""Training with a crowd, real places, references and a top band."""

import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from safetensors.torch import load_file

from helpers import LIVE, OFFLINE, RATE, late_loss, resampled
from voicegrad_hub import VoiceGrad
from voicegrad_train.cli import main
from voicegrad_train.data import music
from voicegrad_train.objectives import streaming_encoder as streaming
from voicegrad_train.objectives.words import word_axes
from voicegrad_train.trainer.loop import prefetched

DATA = """crowd = ["crowd"]
rooms = "rooms"
noise = "noise"
full_band = "studio"
own_view = false
sung = 0.5
whispered = 0.4"""


@pytest.fixture
def places(project, man):
    rng = np.random.default_rng(0)
    for name, wave, rate in (
        ("crowd/stranger/a.wav", man[RATE:], RATE),
        ("rooms/a.wav", rng.normal(0, 0.2, 9000) * np.exp(-np.arange(9000) / 900), 48_000),
        ("noise/a.wav", rng.normal(0, 0.1, RATE), RATE),
        ("studio/a.wav", np.tanh(3 * resampled(man, 48_000)) / 2, 48_000),
    ):
        Path(name).parent.mkdir(parents=True)
        soundfile.write(name, wave, rate)


def test_every_new_stage_learns_and_the_result_does_all_that_it_should(project, places, man):
    kinds = ["encoder", "top_band", "cleaner", "tracker", "score", "vocoder", "adversarial"]
    options = {"steps": 24, "data": DATA, **OFFLINE}
    assert main(project(kinds, **options)) == 0
    assert main(project(kinds[:3], output="still", extra="learning_rate = 0", **options)) == 0
    for stage, name in (("encoder", "mel"), ("top_band", "levels"), ("cleaner", "bands")):
        assert late_loss("out", stage, name) < late_loss("still", stage, name), name
    assert not torch.equal(
        *(load_file(f"{run}/model.safetensors")["reference.inlet.weight"] for run in ("out", "still"))
    )
    result = VoiceGrad.from_pretrained("out").convert((RATE, man), "him", sample_rate=48_000)
    assert np.isfinite(result.audio).all() and len(result.audio) == 3 * len(man)

    before = set(Path("cache").iterdir()) - set(Path("cache").glob("*-glottal.*"))
    soundfile.write("noise/b.wav", man, RATE)
    assert main(project(["encoder"], steps=1, output="noisier", data=DATA, **OFFLINE)) == 0
    assert len(set(Path("cache").iterdir()) - set(Path("cache").glob("*-glottal.*")) - before) >= len(before) - 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": 'rooms = "nowhere"'}, "Found no recordings in nowhere"),
        ({"kinds": ["top_band"]}, "needs model.top_band_blocks"),
        ({"kinds": ["top_band"], "top_band_blocks": 1}, "needs data.full_band"),
        ({"kinds": ["top_band"], "data": 'full_band = "voices"', "top_band_blocks": 1}, "no recording with a top band"),
        ({"kinds": ["cleaner"], "reference_blocks": 1}, "needs model.cleaner_blocks"),
        ({"kinds": ["talker"]}, "needs model.live_blocks"),
        ({"kinds": ["listener"], "extra": "music = 0.1", "live_blocks": 1}, "music needs data.music"),
        ({"extra": "imitate = true"}, "unknown key 'stages[0].imitate'"),
        ({"detail_layer": 2}, "must be one of the content_layers"),
        ({"kinds": ["encoder"], "top": 'start_from = "bundled"\nkeep_voices = true'}, "no encoder stage"),
    ],
)
def test_what_cannot_be_trained_is_refused(project, capsys, change, message):
    assert main(project(**change)) == 1
    assert message in capsys.readouterr().err


def test_the_live_networks_learn_and_a_stream_runs_on_them(project, places, man):
    kinds, shape = ["top_band", "listener", "talker"], {"steps": 20, "data": DATA, **LIVE}
    assert main(project(kinds, **shape)) == 0
    assert main(project(kinds[:2], output="still", extra="learning_rate = 0", **shape)) == 0
    assert main(project(kinds[1:], output="mute", by_kind={"talker": "learning_rate = 0"}, **shape)) == 0
    watched = {
        "top_band": ["live_levels"],
        "listener": ["content", "speech"],
        "talker": ["mel", "hidden", "bypass", "controls"],
    }
    for stage, names in watched.items():
        for name in names:
            assert late_loss("out", stage, name) < late_loss("mute" if stage == "talker" else "still", stage, name), (
                name
            )
    assert np.isfinite(VoiceGrad.from_pretrained("out").stream("him").push(man[:RATE])).all()

    assert main(project(kinds[1:], steps=1, output="twin", extra="learning_rate = 0\nimitate = true", **LIVE)) == 0
    weights = load_file("twin/model.safetensors")
    for twin, own in (
        ("streaming_encoder.pitch_inlet", "tracker.inlet"),
        ("streaming_decoder.vocoder_inlet", "vocoder.inlet"),
    ):
        assert torch.equal(weights[f"{twin}.weight"], weights[f"{own}.weight"])


@pytest.mark.parametrize("company", ["chatter", "music"])
def test_a_stream_is_trained_in_company(project, places, monkeypatch, company):
    Path("music").mkdir()
    soundfile.write("music/a.wav", 0.1 * np.sin(0.2 * np.arange(3 * RATE)), RATE)
    picked_up, seen = streaming.picked_up, []
    monkeypatch.setattr(streaming, "picked_up", lambda *given: seen.append(given) or picked_up(*given))
    for share in (0, 1):
        seen.clear()
        run = {"steps": 2, "output": f"out{share}", "data": DATA + '\nmusic = "music"', "extra": f"{company} = {share}"}
        assert main(project(["listener"], **run, **LIVE)) == 0
        assert {behind is not None and behind.any() and len(behind) == len(wave) for wave, *_, behind in seen} == {
            share
        }


def test_batches_are_read_ahead_and_come_in_order():
    reached = threading.Event()
    batches = prefetched(lambda step: reached.set() or step if step == 7 else step, range(3, 20))
    assert next(batches) == 3
    assert reached.wait(30)  # though nobody has asked for it
    assert list(batches) == list(range(4, 20))


def test_steps_and_share_make_a_run_smaller(project, capsys):
    assert main([*project(["vocoder"], steps=500, data="share = 0.7"), "--steps", "2"]) == 0
    assert "step 2/2" in capsys.readouterr().err
    some = set(Path("cache").glob("*-glottal.*"))
    assert main([*project(["vocoder"], steps=1, output="whole"), "--steps", "2"]) == 0
    assert "step 1/1" in capsys.readouterr().err
    assert (len(some), len(set(Path("cache").glob("*-glottal.*")))) == (6, 9)


def test_a_separator_and_a_diarizer_are_added_to_a_checkpoint_that_keeps_all_it_had(project, places, tiny_model, man):
    tiny_model(["her", "him"], **OFFLINE).half().float().save_pretrained("parent")
    Path("music").mkdir()
    soundfile.write("music/a.wav", music.synthetic(1).astype(np.float32) / 10, RATE)
    options = {"top": 'start_from = "parent"\nkeep_voices = true', "data": f'{DATA}\nmusic = "music"', "steps": 24}
    options |= {**OFFLINE, "separator_blocks": 3, "separator_band_blocks": 1, "diarizer_blocks": 1}
    for output, extra in (("out", ""), ("still", "learning_rate = 0")):
        arguments = project(["diarizer", "separator"], output=output, extra=extra, **options)
        with open("recipe.toml", "a") as recipe:
            recipe.write("chatter = 0.3\n")
        assert main(arguments) == 0
    for stage, name in (("separator", "distortion"), ("diarizer", "speaker")):
        assert late_loss("out", stage, name) < late_loss("still", stage, name), stage
    before, after = load_file("parent/model.safetensors"), load_file("out/model.safetensors")
    assert all(torch.equal(before[name], after[name]) for name in before) and not list(Path("cache").iterdir())
    assert VoiceGrad.from_pretrained("out").convert((RATE, man), "him", background="keep").background.any()


def test_only_the_heads_learn_at_a_trunk_pace_of_nothing(project, tiny_model):
    tiny_model(["her", "him"]).half().float().save_pretrained("parent")
    assert main(project(["encoder"], top='start_from = "parent"', extra="trunk_pace = 0")) == 0
    ours, theirs = (load_file(f"{folder}/model.safetensors") for folder in ("out", "parent"))
    changed = {name.rsplit(".", 1)[0] for name in ours if not torch.equal(ours[name], theirs[name])}
    assert changed == {"acoustic.head.layer", "acoustic.microprosody", "voices"}


def test_the_prior_has_one_axis_for_every_eight_speakers(project, man):
    for number in range(16):
        Path(f"crowd/{number}").mkdir(parents=True)
        soundfile.write(f"crowd/{number}/a.wav", man[RATE : 2 * RATE], RATE - 3000 + 400 * number)
    assert main(project(["encoder"], data='crowd = ["crowd"]', prior_rank=5)) == 0
    model = VoiceGrad.from_pretrained("out")
    assert model._config.architecture.prior_rank == 2
    pitches = [float(model.new_voice(seed).parameters.pitch_range[0, 0]) for seed in range(8)]
    assert len(set(pitches)) == 8 and min(pitches) > 60 and max(pitches) < 250
    assert main(project(["encoder"], output="few", data='crowd = ["crowd"]\nfewest_clips = 2', prior_rank=5)) == 0
    assert not VoiceGrad.from_pretrained("few").capabilities.makes_voices


def test_the_content_encoders_loss_moves_the_acoustic_model_and_not_the_vocoder(project):
    for output, weight in (("out", 30), ("faint", 0.001)):
        assert main(project(["encoder"], output=output, extra=f"words_weight = {weight}")) == 0
    ours, theirs = (load_file(f"{run}/model.safetensors") for run in ("out", "faint"))
    changed = {name.split(".")[0] for name in ours if not torch.equal(ours[name], theirs[name])}
    assert "acoustic" in changed and "vocoder" not in changed


def test_the_word_axes_drop_what_changes_between_hearings():
    torch.manual_seed(0)
    words, sizes = torch.randn(4000, 2) * torch.tensor([1.0, 0]), torch.tensor([0.1, 3.0])
    one, other = (words + sizes * torch.randn(4000, 2) for _ in range(2))
    steady, unsteady = word_axes(one - other, one).norm(dim=1) * one.std(0)
    assert steady > 0.5 and unsteady < 0.01
