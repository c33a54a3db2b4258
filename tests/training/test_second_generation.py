"""Training with a crowd, real places, references and a top band, and growing a model into one that has them."""

import threading
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from helpers import LIVE, RATE, ROOT, SECOND_GENERATION, late_loss, resampled
from voicegrad_hub import VoiceGrad, VoiceGradError, examples
from voicegrad_hub.hub.locating import BUNDLED
from voicegrad_hub.networks.config import read_config
from voicegrad_train.cli import main
from voicegrad_train.corpus import music
from voicegrad_train.corpus.cache import Clip
from voicegrad_train.corpus.preparation import open_cache
from voicegrad_train.objectives import streaming_encoder as streaming
from voicegrad_train.recipe import read_lineage
from voicegrad_train.training.inheritance import grown_to, inherit
from voicegrad_train.training.loop import prefetched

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
    kinds = ["encoder", "top_band", "cleaner", "annealer", "tracker", "score", "vocoder"]
    options = {"steps": 24, "data": DATA, **SECOND_GENERATION}
    options["by_kind"] = {"encoder": "envelope = 1", "score": "envelope = 1\ndistilled = 0.5"}
    assert main(project(kinds, **options)) == 0
    assert main(project(kinds[:4], output="still", extra="learning_rate = 0", **options)) == 0
    watched = {"encoder": "envelope", "top_band": "levels", "cleaner": "bands", "annealer": "width"}
    for stage, name in watched.items():
        assert late_loss("out", stage, name) < late_loss("still", stage, name), stage
    assert load_file("out/model.safetensors")["reference.outlet.weight"].any()
    assert read_config(Path("out/config.json")).background_speakers == 0
    result = VoiceGrad.from_pretrained("out").convert((RATE, man), "him", sample_rate=48_000)
    assert np.isfinite(result.audio).all() and len(result.audio) == 3 * len(man)

    before = set(Path("cache").iterdir())
    soundfile.write("noise/b.wav", man, RATE)
    assert main(project(["encoder"], steps=1, output="noisier", data=DATA, **SECOND_GENERATION)) == 0
    assert len(set(Path("cache").iterdir()) - before) >= len(before) - 1  # all but the top band's levels


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": 'rooms = "nowhere"'}, "Found no recordings in nowhere"),
        ({"kinds": ["top_band"]}, "needs model.top_band_blocks and data.full_band"),
        ({"kinds": ["top_band"], "data": 'full_band = "voices"', "top_band_blocks": 1}, "no recording with a top band"),
        ({"kinds": ["cleaner"], "reference_blocks": 1}, "needs model.cleaner_blocks"),
        ({"kinds": ["annealer"]}, "needs model.annealer_blocks"),
        ({"network": "unet", "annealer_blocks": 2}, "Leave annealer_blocks out"),
        ({"kinds": ["live"]}, "needs model.live_blocks"),
        ({"kinds": ["listener"], "extra": "music = 0.1", "live_blocks": 1}, "music needs data.music"),
        ({"extra": "imitate = true"}, "unknown key 'stages[0].imitate'"),
        ({"detail_layer": 2}, "must be one of the content_layers"),
        ({"top": 'start_from = "recipe.toml"'}, "starts from itself"),
    ],
)
def test_what_cannot_be_trained_is_refused(project, capsys, change, message):
    assert main(project(**change)) == 1
    assert message in capsys.readouterr().err


def test_the_live_networks_learn_and_a_stream_runs_on_them(project, places, man):
    kinds, shape = ["top_band", "listener", "live"], {"steps": 20, "data": DATA, **LIVE}
    assert main(project(kinds, **shape)) == 0
    assert main(project(kinds, output="still", extra="learning_rate = 0", **shape)) == 0
    watched = {"top_band": ["live_levels"], "listener": ["content", "speech"], "live": ["mel", "controls"]}
    for stage, names in watched.items():
        for name in names:
            assert late_loss("out", stage, name) < late_loss("still", stage, name), name
    assert np.isfinite(VoiceGrad.from_pretrained("out").stream("him").push(man[:RATE])).all()

    assert main(project(kinds[1:], steps=1, output="twin", extra="learning_rate = 0\nimitate = true", **LIVE)) == 0
    weights = load_file("twin/model.safetensors")
    for twin, own in (("listener.pitch_inlet", "tracker.inlet"), ("talker.vocoder_inlet", "vocoder.inlet")):
        assert torch.equal(weights[f"{twin}.weight"], weights[f"{own}.weight"])


def test_the_streams_decoder_learns_alone(project, places):
    shape = {"steps": 20, "data": DATA, **LIVE}
    assert main(project(["talker"], **shape)) == 0
    assert main(project(["talker"], output="still", extra="learning_rate = 0", **shape)) == 0
    for name in ("mel", "hidden", "bypass", "controls"):
        assert late_loss("out", "talker", name) < late_loss("still", "talker", name), name
    ours, before = (load_file(f"{folder}/model.safetensors") for folder in ("out", "still"))
    assert {name.split(".")[0] for name in ours if not torch.equal(ours[name], before[name])} == {"talker"}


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


def test_a_plain_stage_is_taught_each_clips_unaltered_content(project, places, monkeypatch):
    load, taught = Clip.load, {}

    def watched(clip, names, *span):
        if names == ["content0"]:
            taught[clip.file] = load(clip, names)[0]
        return load(clip, names, *span)

    monkeypatch.setattr(Clip, "load", watched)
    assert main(project(["listener"], data=DATA, extra="plain = true", **LIVE)) == 0
    shape = read_config(Path("out/config.json")).architecture
    encoder = open_cache(Path("cache"), shape, torch.device("cpu")).load_encoder()
    assert taught
    for file, content in taught.items():
        cached = load_file(file.with_stem(file.stem.removesuffix("-plain")))
        plain = encoder(cached["wave"].float().flatten())[:-1]
        assert (content - plain).abs().mean() < 0.1 * (cached["content0"] - plain).abs().mean()


def test_a_grown_model_starts_where_its_parent_was(tiny_model, man):
    parent, child = tiny_model(), tiny_model(encoder_blocks=3, **SECOND_GENERATION)
    for weight in child._networks.acoustic.detail_inlet.parameters():
        torch.nn.init.zeros_(weight)  # as training starts it
    inherit(child._networks, child._config, parent._networks, parent._config)
    ours, theirs = (model.convert((RATE, man), "b", sampler="dpm", seed=0).mel for model in (child, parent))
    np.testing.assert_allclose(ours, theirs, atol=0.03)
    with pytest.raises(VoiceGradError, match="another shape"):
        inherit(parent._networks, parent._config, child._networks, child._config)


@pytest.mark.parametrize(("kinds", "blocks"), [(["annealer", "encoder"], 0), (["encoder", "annealer", "tracker"], 2)])
def test_an_annealer_is_kept_only_if_it_came_after_the_score_network(project, man, kinds, blocks):
    assert main(project(kinds, steps=2, **SECOND_GENERATION)) == 0
    model = VoiceGrad.from_pretrained("out")
    assert model._config.architecture.annealer_blocks == blocks
    assert np.isfinite(model.convert((RATE, man[:RATE]), "him", sampler="dsm", bnf=False, steps=8).mel).all()


def test_a_recipe_trains_the_one_that_it_starts_from(project):
    project(["vocoder"], steps=2)
    Path("recipe.toml").rename("first.toml")
    assert main(project(["tracker"], steps=2, top='start_from = "first.toml"', pitch_classes=148)) == 0
    ours, first = load_file("out/model.safetensors"), load_file("out/run/parent.1/model.safetensors")
    assert first["vocoder.outlet.weight"].any()
    assert torch.equal(ours["vocoder.outlet.weight"], first["vocoder.outlet.weight"])
    assert VoiceGrad.from_pretrained("out").convert(examples.GREETING, "him").audio.ndim == 1


def test_the_bundled_recipe_grows_the_second_generation_into_the_bundled_shape():
    (bundled,), earlier = (read_lineage(ROOT / f"train/recipes/{name}.toml") for name in ("bundled", "voicegrad"))
    assert earlier[0].start_from is None
    shapes = [recipe.model for recipe in (*earlier, bundled) if recipe.model]
    config = read_config(BUNDLED / "config.json")
    assert reduce(lambda parent, own: grown_to(own, parent), shapes) == config.architecture
    assert [voice.id for voice in bundled.voices] == config.speakers


def test_batches_are_read_ahead_and_come_in_order():
    reached = threading.Event()
    batches = prefetched(lambda step: reached.set() or step if step == 7 else step, range(3, 20))
    assert next(batches) == 3
    assert reached.wait(30)  # though nobody has asked for it
    assert list(batches) == list(range(4, 20))


def test_steps_and_share_make_a_run_smaller(project, capsys):
    assert main([*project(["vocoder"], steps=500, data="share = 0.7"), "--steps", "2"]) == 0
    assert "step 2/2" in capsys.readouterr().err
    some = set(Path("cache").iterdir())
    assert main([*project(["vocoder"], steps=1, output="whole"), "--steps", "2"]) == 0
    assert "step 1/1" in capsys.readouterr().err
    assert (len(some), len(set(Path("cache").iterdir()))) == (6, 9)


def into(output, arguments):
    return [output if word == "out" else word for word in arguments]


def test_a_stage_can_reuse_another_stages_copies(project):
    arguments = project(["encoder", "score"], steps=2, extra="revoiced = 0.5\nrevoiced_copies = 1")
    recipe = Path("recipe.toml").read_text()
    Path("recipe.toml").write_text(recipe + 'revoiced_like = "encoder"')
    assert main(arguments) == 0
    assert len(list(Path("cache").glob("*-*"))) == 6
    Path("recipe.toml").write_text(recipe)
    assert main(into("anew", arguments)) == 0
    assert len(list(Path("cache").glob("*-*"))) == 12


def test_the_background_and_the_crowd_can_have_copies_too(project, places, monkeypatch):
    load, heard = Clip.load, []
    extra = "background = 1\nwithout_pitch = 0\nrevoiced = 1\nrevoiced_copies = 2\nrevoiced_background = 1"
    arguments = project(["encoder"], data='crowd = ["crowd"]', extra=extra, **SECOND_GENERATION)
    assert main(into("first", arguments)) == 0
    assert len(copies := set(Path("cache").glob("*-*"))) == 6 * 2 + 3 + 1

    def watched(clip, names, *span):
        heard.extend([clip.file] * names[-1].startswith("content"))
        return load(clip, names, *span)

    monkeypatch.setattr(Clip, "load", watched)
    assert main(arguments) == 0
    assert len(heard[:-1]) == 4 * 4 and set(heard[:-1]) <= copies  # the last is validation's
    assert {file.stem.split("-")[2] for file in heard[:-1]} == {"2", "3"}


def test_rewind_takes_the_score_network_part_of_the_way_back(project):
    arguments = project(["encoder"])
    with open("recipe.toml", "a") as recipe:
        recipe.write('[[stages]]\nname = "back"\nkind = "encoder"\nsteps = 1\nlearning_rate = 0\nrewind = 0.25\n')
    assert main(arguments) == 0
    first, trained, back = (
        load_file(f"out/run/{name}.safetensors")["score.encoder_outlet.weight"]
        for name in ("start", "encoder/result", "back/result")
    )
    assert (trained - first).abs().max() > 1e-3
    assert (back - (0.25 * first + 0.75 * trained)).abs().max() < 1e-6


def test_readouts_bring_each_voices_expected_mel_nearer(project):
    for output, extra in (("plain", ""), ("out", "readouts = true")):
        options = f"learning_rate = 0\nbackground = 0\n{extra}"
        assert main(project(["encoder"], steps=1, output=output, extra=options, **SECOND_GENERATION)) == 0
    plain, corrected = (
        EventAccumulator(f"{output}/run/encoder").Reload().Scalars("valid/mel_error")[-1].value
        for output in ("plain", "out")
    )
    assert corrected < 0.9 * plain


def test_a_separator_and_a_diarizer_are_added_to_a_checkpoint_that_keeps_all_it_had(project, places, tiny_model, man):
    tiny_model(["her", "him"], **SECOND_GENERATION).half().float().save_pretrained("parent")
    Path("music").mkdir()
    soundfile.write("music/a.wav", music.synthetic(1).astype(np.float32) / 10, RATE)
    options = {"top": 'start_from = "parent"\nkeep_voices = true', "data": f'{DATA}\nmusic = "music"', "steps": 24}
    options |= {**SECOND_GENERATION, "separator_blocks": 3, "diarizer_blocks": 1}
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
