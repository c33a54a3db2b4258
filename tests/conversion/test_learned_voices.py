"""Voices from a clip, with the shipped weights."""

import io
import pickle

import numpy as np
import pytest
import soundfile
import torch

from helpers import HOSTILE, RATE, TEXT, cer, median_pitch, semitones
from voicegrad_hub import VoiceGrad, VoiceGradError, examples
from voicegrad_hub.audio.mel import cosines
from voicegrad_hub.audio.reading import read
from voicegrad_hub.conversion import reference
from voicegrad_train.data import augment
from voicegrad_train.evaluation import judges


@pytest.fixture(scope="module")
def her(model):
    return model.learn_voice(examples.WOMAN)


def test_a_learned_voice_is_more_like_its_speaker_than_any_shipped_one(model, her, man, woman):
    wanted, audio = judges.voice_print([woman]), model.convert((RATE, man), her, seed=0).audio
    others = [model.convert((RATE, man[: 3 * RATE]), voice, seed=0).audio for voice in model.speakers]
    assert judges.voice_print([audio]) @ wanted > max(judges.voice_print([each]) @ wanted for each in others) + 0.05
    assert cer(audio, TEXT["man"]) < 6
    assert abs(semitones(median_pitch(audio), median_pitch(woman))) < 1


def test_a_references_room_stays_out_of_its_voice(model, man, woman, monkeypatch):
    def converted():
        return model.convert((RATE, man), model.learn_voice((RATE, echoing)), seed=0).audio

    rng = np.random.default_rng(0)
    echoing = augment.add_noise(augment.reverberate(woman, rng, 0.7, -4), rng, 14, 3)
    with model._engine().running() as engine:
        dry, wet = (reference.gather_speech(engine, [reference.Stretch(0, wave)]).room for wave in (woman, echoing))
    assert dry < 0.1 < 0.2 < wet
    cleaned = converted()
    monkeypatch.setitem(engine.networks._modules, "enhancer", None)
    assert judges.mos(cleaned) > judges.mos(converted()) + 0.25


def test_a_learned_voice_moves_as_widely_as_its_speaker(model, her, woman, man):
    def spread(mel):
        return (mel.T[mel.max(0) > -1.7] @ cosines(range(8, 28)).T).std(0)

    ratio = spread(model.convert((RATE, man), her).mel) / spread(model.mel((RATE, woman)))
    assert 0.88 < ratio.mean() < 1.15


@pytest.mark.parametrize(
    ("options", "shift", "within"),
    [
        ({"intonation": "target"}, 0, 2),
        ({"pitch_shift": -5}, -5, 1),
        ({"sampler": "dpm"}, 0, 4),
        ({"sampler": "dsm", "steps": 8}, 0, 4),
    ],
)
def test_it_works_with_every_setting(model, her, man, woman, options, shift, within):
    audio = model.convert((RATE, man[: 3 * RATE]), her, seed=0, **options).audio
    assert semitones(median_pitch(audio), median_pitch(woman)) == pytest.approx(shift, abs=within)


def test_with_voice_makes_a_new_model_that_survives_saving(model, her, man, tmp_path):
    def convert(converter, voice):
        return converter.convert((RATE, man[: 2 * RATE]), voice, seed=0).audio

    speakers, old, state = model.speakers, convert(model, "slt"), torch.get_rng_state()
    mine = model.with_voice(HOSTILE, her, description="Low, slow")
    assert torch.equal(torch.get_rng_state(), state)
    mine.save_pretrained(tmp_path)
    loaded = VoiceGrad.from_pretrained(tmp_path)
    assert model.speakers == speakers and loaded.speakers == [*speakers, HOSTILE]
    assert loaded.descriptions[HOSTILE] == "Low, slow" and "<img" not in (tmp_path / "README.md").read_text()
    assert np.array_equal(convert(loaded, "slt"), old)
    assert np.array_equal(convert(loaded, HOSTILE), convert(model, her))
    assert np.array_equal(convert(loaded, pickle.loads(pickle.dumps(her))), convert(model, her))
    assert np.array_equal(convert(loaded, {HOSTILE: 1, "bdl": 1}), convert(model, {her: 1, "bdl": 1}))
    for name, voice, message in (("slt", her, "is taken"), (" ", her, "needs a name"), ("x", "slt", "learn_voice")):
        with pytest.raises(VoiceGradError, match=message):
            model.with_voice(name, voice)


def test_a_reference_is_anything_that_convert_reads_or_a_list(woman):
    soundfile.write(file := io.BytesIO(), woman, RATE, format="WAV")
    for source, count in (
        ([RATE, woman], 1),
        ((torch.from_numpy(woman), RATE), 1),
        ([file.getvalue(), (RATE, woman)], 2),
    ):
        assert [len(wave) for _, wave in reference.read_reference(source)] == [len(woman)] * count


def test_only_the_start_of_a_long_reference_is_analysed(model, woman, monkeypatch):
    heard, analyse = [], reference.analyse
    monkeypatch.setattr(reference, "analyse", lambda e, wave, **k: heard.append(len(wave)) or analyse(e, wave, **k))
    with model._engine().running() as engine:
        passage = reference.gather_speech(engine, reference.read_reference((RATE, np.tile(woman, 150))))
    assert 90 <= passage.seconds < 110 and sum(heard) < 160 * RATE


def tune(voices, decay):
    time, rng = np.arange(RATE // 3) / RATE, np.random.default_rng(0)
    chords = 220 * 2 ** (rng.choice([0, 2, 4, 5, 7, 9, 12], (24, voices)) / 12)
    notes = [sum(np.sin(2 * np.pi * hz * k * time) / k**1.5 for hz in chord for k in range(1, 12)) for chord in chords]
    return 0.05 * np.concatenate([note * np.exp(-decay * time) for note in notes])


@pytest.mark.parametrize("case", ["silence", "noise", "flute", "piano", "brief", "nothing"])
def test_too_little_speech_is_refused_with_the_amount(model, woman, case):
    sources = {
        "silence": (RATE, np.zeros(5 * RATE)),
        "noise": (RATE, np.random.default_rng(0).normal(0, 0.1, 5 * RATE)),
        "flute": (RATE, tune(1, 0)),
        "piano": (RATE, tune(3, 6)),
        "brief": (RATE, np.pad(woman[: 3 * RATE // 2], 4 * RATE)),
        "nothing": [],
    }
    with pytest.raises(VoiceGradError, match=r"Found 1\.\d seconds" if case == "brief" else r"Found 0(\.\d)? seconds"):
        model.learn_voice(sources[case])


def test_a_checkpoint_that_cannot_learn_says_what_it_can_do(tiny_model, her):
    with pytest.raises(VoiceGradError, match="cannot learn a voice from a clip.*a, b"):
        tiny_model(network="unet").learn_voice(examples.MAN)
    for other in (tiny_model(), tiny_model(network="unet")):
        with pytest.raises(VoiceGradError, match="other weights"):
            other.convert(examples.GREETING, her)


def test_only_the_start_of_a_long_file_is_decoded(woman, tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "SEARCHED_SECONDS", 5)
    soundfile.write(path := tmp_path / "long.wav", np.r_[np.tile(woman, 12), np.nan], RATE, "FLOAT")
    assert [len(wave) for _, wave in reference.read_reference([path, path])] == [5 * RATE]
    with pytest.raises(VoiceGradError, match="NaN"):
        read(path)
