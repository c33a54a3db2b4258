"""Conversion with the shipped weights."""

import base64
import copy
import io
import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

from helpers import RATE, TEXT, cer, median_pitch, pitch_track, semitones
from voicegrad_hub import CosineSchedule, GeometricSchedule, VoiceGrad, VoiceGradError, examples
from voicegrad_train.data import augment
from voicegrad_train.evaluation import judges
from voicegrad_train.evaluation.conditions import sung, through_a_room

PITCH = {"bdl": 123, "slt": 175, "ls652": 95, "ls84": 187}  # Hz, the medians of their recording sessions


def test_the_thirteen_voices_ship(model):
    assert model.speakers[:8] == ["bdl", "ls251", "ls6241", "ls6319", "ls652", "ls84", "ls8842", "slt"]
    assert model.speakers[8:] == ["p239", "rh-en-f", "rh-nl-f", "rh-nl-m", "ssb0139"]
    assert all(model.descriptions.values())


@pytest.mark.parametrize(("source", "speaker"), [("man", "slt"), ("woman", "bdl"), ("man", "ls84"), ("woman", "ls652")])
def test_the_words_survive_and_the_pitch_moves(model, request, source, speaker):
    wave = request.getfixturevalue(source)
    result = model.convert((RATE, wave), speaker=speaker, seed=0)
    assert (result.sample_rate, result.audio.shape, result.audio.dtype) == (RATE, wave.shape, np.float32)
    assert cer(result.audio, TEXT[source]) < 6
    assert abs(semitones(median_pitch(wave), PITCH[speaker])) > 4
    assert abs(semitones(median_pitch(result.audio), PITCH[speaker])) < 1


@pytest.mark.parametrize("sampler", ["dpm", "dsm"])
def test_the_papers_samplers_keep_the_words_and_choose_the_pitch(model, man, sampler):
    audio = model.convert((RATE, man), "slt", sampler=sampler, seed=0).audio
    assert cer(audio, TEXT["man"]) < 12
    assert abs(semitones(median_pitch(audio), PITCH["slt"])) < 2.5


def test_a_whisper_stays_a_whisper_and_keeps_its_words(model, woman):
    audio = model.convert((RATE, augment.whisper(woman, np.random.default_rng(0))), "bdl", seed=0).audio
    assert cer(audio, TEXT["woman"]) < 15
    assert pitch_track(audio)[1].mean() < 0.2 * pitch_track(woman)[1].mean()


def test_whispered_words_within_speech_stay_whispered(model, woman):
    aside, wave = slice(2 * RATE, 4 * RATE), woman.copy()
    wave[aside] = augment.whisper(woman, np.random.default_rng(0))[aside]
    ours, theirs = (pitch_track(each)[1] for each in (model.convert((RATE, wave), "bdl", seed=0).audio, woman))
    inside = np.zeros(len(ours), bool)
    inside[len(ours) * aside.start // len(wave) : len(ours) * aside.stop // len(wave)] = True
    assert ours[inside].mean() < 0.25 * theirs[inside].mean()
    assert ours[~inside].mean() > 0.8 * theirs[~inside].mean()


@pytest.mark.parametrize("register", [0, 4, 7])
def test_exact_intonation_keeps_a_songs_notes(model, woman, register):
    song = sung(woman, register)
    voiced, kept, tuned = judges.in_tune(song, model.convert((RATE, song), "bdl", seed=0, intonation="exact").audio)
    assert kept > 0.85 * voiced and tuned > 0.8 * kept


def test_exact_intonation_is_moved_by_pitch_shift_alone(model, woman):
    audio = model.convert((RATE, woman), "ls652", seed=0, intonation="exact", pitch_shift=-7).audio
    assert semitones(median_pitch(audio), median_pitch(woman)) == pytest.approx(-7, abs=0.4)


def test_a_room_and_a_telephone_keep_their_words(model, woman):
    for wave in (through_a_room(woman, 0), augment.band_limit(woman, 300, 3400)):
        audio = model.convert((RATE, wave), "bdl", seed=0).audio
        assert cer(audio, TEXT["woman"]) < 15
        assert abs(semitones(median_pitch(audio), PITCH["bdl"])) < 2


@pytest.mark.parametrize("options", [{}, {"sampler": "dpm", "bnf": False}, {"sampler": "dsm", "steps": 1}])
def test_the_same_seed_gives_the_same_audio(model, man, options):
    first, again, other = (model.convert((RATE, man[: 2 * RATE]), "slt", seed=s, **options).audio for s in (5, 5, 6))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_intonation_and_pitch_shift(model, woman):
    source, voiced = pitch_track(woman)

    def likeness(**options):
        f0, ours = pitch_track(model.convert((RATE, woman), "bdl", seed=0, **options).audio)
        return np.corrcoef(np.log(f0[voiced & ours]), np.log(source[voiced & ours]))[0, 1], np.median(f0[ours])

    (kept, usual), (replaced, own) = likeness(), likeness(intonation="target")
    assert kept > 0.95 > replaced
    assert abs(semitones(own, PITCH["bdl"])) < 2
    assert semitones(likeness(pitch_shift=4)[1], usual) == pytest.approx(4, abs=0.4)


def test_a_blend_lies_between_its_voices(model, man):
    def convert(speaker):
        return model.convert((RATE, man), speaker, seed=0)

    slt, bdl, blend = convert("slt"), convert("bdl"), convert({"slt": 7, "bdl": 3})
    assert np.array_equal(convert({"slt": 2, "bdl": 0}).audio, slt.audio)
    assert median_pitch(blend.audio) == pytest.approx(PITCH["slt"] ** 0.7 * PITCH["bdl"] ** 0.3, rel=0.04)
    to_slt, to_bdl, apart = (
        np.abs(a.mel.mean(1) - b.mel.mean(1)).mean() for a, b in ((blend, slt), (blend, bdl), (slt, bdl))
    )
    assert to_slt < to_bdl < apart


def test_guidance_moves_away_from_the_average_speaker(model, man):
    average, plain, strong = (model.convert((RATE, man), "slt", guidance=g, seed=0).mel for g in (0, 1, 2))
    assert np.abs(plain - average).mean() > 0.03
    np.testing.assert_allclose(strong - plain, plain - average, atol=0.01)


def test_convert_mel_gives_every_step_on_request(model, man):
    mel = model.mel((RATE, man[: 2 * RATE]))
    steps = model.convert_mel(mel, "slt", sampler="dpm", seed=0, return_steps=True)
    assert steps.shape == (12, *mel.shape)
    assert np.array_equal(steps[0], mel)
    assert np.array_equal(steps[-1], model.convert_mel(torch.from_numpy(mel), "slt", sampler="dpm", seed=0))
    options = {"sampler": "dsm", "bnf": False, "steps": 2, "seed": 0}
    steps, result = (
        model.convert_mel(mel, "slt", return_steps=True, **options),
        model.convert((RATE, man[: 2 * RATE]), "slt", keep_steps=True, **options),
    )
    assert len(steps) == 1 + 18 * 2
    assert np.array_equal(steps[::2], result.steps)


@pytest.mark.parametrize(
    "mel", [np.zeros((50, 80)), np.zeros((80, 0)), np.full((80, 9), np.nan), np.full((80, 9), -60)]
)
def test_what_is_not_a_mel_is_refused(model, mel):
    with pytest.raises(VoiceGradError, match="A mel must"):
        model.convert_mel(mel, "slt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speaker": "nobody"}, "Unknown voice 'nobody'. The voices are: .*slt"),
        ({"speaker": {"slt": -1}}, "from 0 to"),
        ({"speaker": {}}, "at least one voice"),
        ({"sampler": "euler"}, "'fast' or 'dpm' or 'dsm'"),
        ({"sampler": "dpm", "start_level": 21}, "from 1 to 20"),
        ({"sampler": "dsm", "start_level": 0}, "from 1 to 21"),
        ({"start_level": 2.5}, "whole number"),
        ({"start_level": 3, "steps": 4}, "from 1 to 3"),
        ({"sampler": "dpm", "steps": 4}, "has no steps"),
        ({"sampler": "dsm", "step_size": 1}, "to 0.0001"),
        ({"sampler": "dpm", "variance": "learned"}, "'beta' or 'posterior'"),
        ({"sampler": "dpm", "schedule": GeometricSchedule()}, "CosineSchedule"),
        ({"sampler": "dpm", "schedule": CosineSchedule(1000, 0)}, "trained from 0.005"),
        ({"sampler": "dsm", "schedule": GeometricSchedule(sigma_min=1e-4)}, "from 0.005 to 40"),
        ({"bnf": False}, "must be True for the fast sampler"),
        ({"temperature": float("nan")}, "from 0 to 2"),
        ({"guidance": 9}, "from 0 to 3"),
        ({"pitch_shift": 13}, "from -12 to 12"),
        ({"sampler": "dpm", "pitch_shift": 1}, "must be 0 for the dpm"),
        ({"intonation": "flat"}, "'source' or 'target'"),
        ({"seed": -1}, "from 0 to"),
    ],
)
def test_a_bad_setting_is_refused_with_what_works(model, options, message):
    with pytest.raises(VoiceGradError, match=message):
        model.convert(examples.MAN, **{"speaker": "slt", **options})


def test_another_schedule_is_followed(model, man):
    for options, levels in (
        ({"sampler": "dpm", "schedule": CosineSchedule(levels=30), "start_level": 15}, 15),
        ({"sampler": "dsm", "schedule": GeometricSchedule(6, 1.0, 0.05), "start_level": 2, "steps": 2}, 5),
    ):
        assert len(model.convert((RATE, man[:RATE]), "slt", keep_steps=True, **options).steps) == levels + 1


def test_a_unet_does_only_what_it_was_trained_for(tiny_model, man):
    model = tiny_model(network="unet", schedule="dsm", bnf=False)
    assert len(model.convert((RATE, man[:RATE]), "a", steps=1, keep_steps=True).steps) == 19
    for options, message in (({"sampler": "fast"}, "'dsm'"), ({"bnf": True}, "False"), ({"guidance": 2}, "1")):
        with pytest.raises(VoiceGradError, match=f"must be {message} for this checkpoint"):
            model.convert((RATE, man), "a", **options)


def test_the_fast_path_agrees_with_plain_float32(model, man, monkeypatch):
    packed = VoiceGrad.from_pretrained(precision="float32").convert((RATE, man), "slt").mel
    fastest = model.convert((RATE, man), "slt").mel
    monkeypatch.setattr("voicegrad_hub.networks.cpu._can_pack", lambda: False)
    plain = VoiceGrad.from_pretrained().convert((RATE, man), "slt").mel
    assert np.abs(packed - plain).mean() < 1e-3
    assert np.abs(fastest - plain).mean() < 0.03


def test_changed_weights_are_used_and_a_copy_is_its_own(tiny_model, man):
    model = tiny_model()
    before = model.convert((RATE, man), "a", seed=0).mel
    twin = copy.deepcopy(model)
    model.load_state_dict({name: weight * 1.1 for name, weight in model.state_dict().items()})
    assert not np.array_equal(model.convert((RATE, man), "a", seed=0).mel, before)
    assert np.array_equal(twin.convert((RATE, man), "a", seed=0).mel, before)


def test_a_result_plays_in_a_notebook(model, man):
    result = model.convert((RATE, man), "slt")
    encoded = re.search(r'<audio controls src="data:audio/wav;base64,([^"]+)"', result._repr_html_())[1]
    np.testing.assert_allclose(soundfile.read(io.BytesIO(base64.b64decode(encoded)))[0], result.audio, atol=1e-4)


@pytest.mark.shipped
def test_a_conversion_imports_nothing_heavy_and_prints_nothing():
    code = f"""
import sys
import voicegrad_hub.cli
assert "torch" not in sys.modules
voicegrad_hub.VoiceGrad.from_pretrained().convert({str(examples.GREETING)!r}, "slt")
heavy = {{"transformers", "librosa", "scipy", "gradio", "onnxruntime", "voicegrad_train", "torch._dynamo"}}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, ""), run.stderr


@pytest.mark.parametrize("hz", [980, 1050, 1100])
def test_the_highest_notes_stay_in_tune(model, hz):
    time = np.arange(2 * RATE) / RATE
    wave = 0.1 * sum(np.sin(2 * np.pi * hz * k * (time + 2e-4 * np.sin(10 * np.pi * time))) / k**2 for k in (1, 2, 3))
    audio = model.convert((RATE, wave), "slt", intonation="exact", seed=0).audio[RATE // 2 :][:RATE]
    energy, away = np.abs(np.fft.rfft(audio)) ** 2, np.arange(RATE // 2 + 1) / hz
    in_tune = np.abs(away - away.round().clip(1)) < 0.02 * away
    assert energy[in_tune].sum() > 0.8 * energy.sum() > 0 and energy[hz - 20 : hz + 20].sum() > 0.05 * energy.sum()
