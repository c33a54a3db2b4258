"""Voices that belong to nobody, blends as voices, and the formant shift."""

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import RATE, TEXT, cer, formant_rise, median_pitch, semitones
from voicegrad_hub import VoiceGrad, VoiceGradError, cli, examples
from voicegrad_hub.audio.formants import shift_formants
from voicegrad_hub.audio.mel import band_edges, log_mel
from voicegrad_hub.networks.voices import VoicePrior
from voicegrad_train.evaluation import judges

HZ = torch.tensor(band_edges()[1:-1]).float()


def said(model, voice, **options):
    return model.convert(examples.GREETING, voice, seed=0, **options).audio


def test_a_seed_gives_one_voice_and_other_seeds_other_people(model, man):
    assert np.array_equal(said(model, model.new_voice(seed=3)), said(model, model.new_voice(seed=3)))
    made = [model.convert((RATE, man), model.new_voice(seed, 120), seed=0).audio for seed in range(3)]
    prints = np.array([judges.voice_print([audio]) for audio in made])
    assert np.triu(prints @ prints.T, 1).max() < 0.92
    assert cer(made[0], TEXT["man"]) < 6


@pytest.mark.parametrize("hz", [85, 240])
def test_a_new_voice_has_the_pitch_that_is_asked_for(model, hz):
    assert abs(semitones(median_pitch(said(model, model.new_voice(1, pitch=hz))), hz)) < 1


def test_a_pitch_brings_along_what_goes_with_it():
    prior = VoicePrior(2, 4)
    prior.mean[:] = torch.tensor([0, 0, np.log(150), 0])
    prior.axes[:] = torch.tensor([[1, 0, 0.3, 0], [0, 1, 0, 0]])
    drawn = torch.cat([prior.draw(torch.Generator().manual_seed(seed), 150 * np.exp(0.3)) for seed in range(200)])
    torch.testing.assert_close(drawn[:, 0], torch.ones(200))
    assert float(drawn[:, 1].std()) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.new_voice(pitch=20), "pitch must be a number from 60 to 400"),
        (lambda model: model.new_voice(seed=-1), "seed must be a whole number from 0"),
        (lambda model: model.blend({"slt": 0}), "at least one voice"),
        (lambda model: model.blend({"nobody": 1}), "Unknown voice"),
        (lambda model: said(model, "slt", formant_shift=5), "formant_shift must be a number from -4 to 4"),
        (lambda model: model.stream("slt", formant_shift=float("nan")), "from -4 to 4"),
    ],
)
def test_a_bad_value_is_refused_with_the_range(model, call, message):
    with pytest.raises(VoiceGradError, match=message):
        call(model)


def test_a_blend_is_a_voice_that_sounds_as_the_blend_does(model, tmp_path):
    shares = {"slt": 0.7, "bdl": 0.3}
    model.blend(shares).save(tmp_path / "both.voice")
    more = model.with_voice("both", model.load_voice(tmp_path / "both.voice"))
    ours, theirs = more.convert(examples.GREETING, "both").mel, model.convert(examples.GREETING, shares).mel
    assert np.abs(ours - theirs).mean() < 0.02


def test_only_a_persons_voice_needs_consent_and_makes_a_push_private(model, tmp_path):
    new, hers = model.new_voice(0), model.learn_voice(examples.WOMAN)
    new.save(tmp_path / "new.voice")
    more = model.with_voice("her", hers)
    voices = {
        "new": model.load_voice(tmp_path / "new.voice"),
        "offered": model.blend({"slt": 1, new: 1, hers: 0}),
        "partly hers": model.blend({new: 99, hers: 1}),
        "by her id": more.blend({"slt": 1, "her": 1}),
    }
    for name, voice in voices.items():
        more = more.with_voice(name, voice)
    more.save_pretrained(tmp_path / "more")
    assert VoiceGrad.from_pretrained(tmp_path / "more")._config.added_people == ["her", "partly hers", "by her id"]


def test_the_commands(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli.main(["new-voice", "--output=a.voice", "--seed=3", "--pitch=110"]) == 0
    assert cli.main(["new-voice", "--output=a.voice"]) == 1
    options = ["--speaker=a.voice", "--formant-shift=-2", "--seed=0", "--output=a.wav"]
    assert cli.main(["convert", str(examples.GREETING), *options]) == 0
    expected = said(model, model.new_voice(3, 110), formant_shift=-2)
    np.testing.assert_allclose(soundfile.read("a.wav")[0], expected, atol=1e-4)


def vowel(f0, formant):
    """The log10 mel of one frame of harmonics under a single peak."""
    harmonics, time = f0 * torch.arange(1, 7500 // f0), torch.arange(2048) / RATE
    sizes = 0.02 + (-8 * (harmonics / formant).log().square()).exp()
    return log_mel(sizes @ torch.cos(2 * torch.pi * harmonics[:, None] * time))[4:5]


@given(st.integers(90, 260), st.floats(-4, 4))
def test_the_formants_move_and_the_harmonics_stay(f0, shift):
    mel, wanted = vowel(f0, 1500), vowel(f0, 1500 * 2 ** (shift / 12))
    moved = shift_formants(mel, torch.tensor([float(f0)]), torch.tensor(shift))
    assert (moved - wanted)[:, (HZ > 400) & (HZ < 4000)].abs().mean() < 0.06


@pytest.mark.parametrize("shift", [-3, 3])
@pytest.mark.parametrize("way", ["fast", "dpm", "stream"])
def test_a_voice_gets_larger_or_smaller_at_the_same_pitch(model, man, way, shift):
    def converted(formant_shift):
        if way == "stream":
            return model.stream("bdl", formant_shift=formant_shift, seed=0).push(man[: 2 * RATE])
        return model.convert((RATE, man[: 2 * RATE]), "bdl", sampler=way, formant_shift=formant_shift, seed=0).audio

    plain, moved = converted(0), converted(shift)
    assert formant_rise(plain, moved) == pytest.approx(shift, abs=0.6)
    assert abs(semitones(median_pitch(moved), median_pitch(plain))) < 0.5
