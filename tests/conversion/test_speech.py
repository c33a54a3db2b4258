"""What gets a voice: not buzz or a drone, but notes, whispers and quiet talkers, at any gain."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from helpers import RATE, decibels, semitones
from voicegrad_hub.audio.mel import HOP
from voicegrad_hub.conversion import curves
from voicegrad_hub.conversion.analysis import analyse
from voicegrad_hub.conversion.mains import without_buzz

PAUSE = np.zeros(2 * RATE, np.float32)


def analysed(model, wave):
    with model._engine().running() as engine:
        return analyse(engine, wave.astype(np.float32))


def tone(hz, samples, slope=1, vibrato=0.0):
    """Harmonics with unit power. `hz` is a number, or has a value for each sample."""
    cycles = np.cumsum(hz * (1 + vibrato * np.sin(2 * np.pi * 5 * np.arange(samples) / RATE))) / RATE
    angle = (2 * np.pi * (cycles % 1)).astype(np.float32)
    wave = sum(np.sin(k * angle) / k**slope for k in range(1, int(3500 / np.max(hz))))
    return wave / wave.std()


@pytest.mark.parametrize(("hz", "level"), [(50, -10), (60, -20), (100, 0), (120, -10), (49.85, -5), (120.3, -40)])
def test_buzz_gets_no_voice_and_drags_no_pitch(model, man, hz, level):
    wave = np.r_[PAUSE, man, PAUSE]
    clean = analysed(model, wave)
    buzzing = analysed(model, wave + tone(hz, len(wave)) * man.std() * 10 ** (level / 20))
    assert not buzzing.dynamics.speech[:110].any() and not buzzing.dynamics.speech[-110:].any()
    assert buzzing.pitch.voicing[:110].max() < 0.5
    voiced = clean.dynamics.voiced
    assert np.mean(buzzing.dynamics.voiced == voiced) > 0.97
    assert np.quantile(np.abs(semitones(buzzing.pitch.f0.numpy(), clean.pitch.f0.numpy()))[voiced], 0.9) < 0.3


@pytest.mark.parametrize("hz", [50, 60, 100, 120])
@pytest.mark.parametrize("start", [0, 3 * RATE])
def test_buzz_is_subtracted_under_unbroken_speech_from_where_it_starts(woman, hz, start):
    wave = np.tile(woman, 2)
    buzz = 0.3 * woman.std() * tone(hz, len(wave)) * (np.arange(len(wave)) >= start)
    cleaned, _ = without_buzz(wave + buzz)
    assert decibels(cleaned - wave) < decibels(buzz) - (10 if start else 20)


def test_speech_without_buzz_is_not_touched(man, woman):
    for wave in (man, woman, man[:100]):
        assert without_buzz(wave)[0] is wave


def test_buzz_alone_converts_to_silence(model):
    assert not model.convert((RATE, 0.1 * tone(100, 2 * RATE)), "slt").audio.any()


def test_another_drone_behind_speech_gets_no_voice(model, man):
    wave = np.r_[PAUSE, man, PAUSE]
    speech = analysed(model, wave + 0.2 * man.std() * tone(137, len(wave))).dynamics.speech
    assert not speech[:110].any() and not speech[-110:].any()
    assert speech[analysed(model, wave).dynamics.voiced].mean() > 0.97


def songs(hz):
    note = tone(hz, 4 * RATE, 2, 0.01)
    yield note
    yield np.r_[PAUSE, tone(hz, 4 * RATE, 2), PAUSE]
    yield np.r_[0.1 * note, tone(1.26 * hz, 2 * RATE, 2, 0.02)]
    yield note * np.geomspace(0.05, 1, len(note))
    yield tone(np.geomspace(hz, 1.4 * hz, 3 * RATE), 3 * RATE, 2)
    yield np.concatenate([np.r_[tone(hz * k, RATE, 1 / k), PAUSE[:3000]] for k in (1, 1.1, 1, 1.5, 1.4, 1.5)])


@pytest.mark.parametrize("hz", [70, 100, 120, 220, 350])
def test_quiet_songs_stay_voiced_whole_and_in_one_turn(model, hz):
    for song in songs(hz):
        recording = analysed(model, wave := (0.002 * song).astype(np.float32))
        assert np.array_equal(recording.wave, wave)
        assert recording.dynamics.voiced[recording.dynamics.power > 0].mean() > 0.93
        assert len(recording.dynamics.turns) == 1


def test_a_quiet_note_keeps_its_level(model):
    note = 0.003 * tone(220, 2 * RATE, 2, 0.01)
    assert decibels(model.convert((RATE, note), "slt", seed=0).audio) == pytest.approx(decibels(note), abs=1)


def test_a_breath_and_a_whisper_beside_speech_are_kept(model, man):
    hiss = np.convolve(np.random.default_rng(0).normal(size=2 * RATE), np.hanning(6), "same")
    hiss *= 0.05 * man.std() / hiss.std()
    last = np.flatnonzero(analysed(model, man).dynamics.voiced)[-1]
    wave = np.r_[man[: last * HOP], PAUSE[: 5 * HOP], hiss[: 20 * HOP], PAUSE, hiss, PAUSE]
    speech = analysed(model, wave + 1e-3 * man.std() * np.random.default_rng(1).normal(size=len(wave))).dynamics.speech
    assert speech[last + 7 : last + 23].all() and speech[-240:-135].all()
    assert not speech[-100:].any()


@pytest.fixture(scope="module")
def scenes(model, man, woman):
    """Recordings that each lean on another threshold, and their conversions."""
    short = np.r_[PAUSE[:RATE], man[: 2 * RATE]]
    waves = [
        woman[: 2 * RATE],
        short + 0.2 * man.std() * tone(100, len(short)),
        0.1 * tone(220, 2 * RATE, 2, 0.01),
        np.r_[man[: 3 * RATE], 0.05 * woman[: 3 * RATE]],
    ]
    waves = [0.3 * wave / np.abs(wave).max() for wave in waves]  # so that the ceiling stays out of it
    return [(wave, model.convert((RATE, wave), "slt", seed=0).audio) for wave in waves]


@pytest.mark.parametrize("scene", range(4))
@settings(max_examples=3)
@given(level=st.floats(-50, 0))
@example(level=-50)
def test_any_gain_gives_the_same_output_at_that_gain(model, scenes, scene, level):
    (wave, expected), gain = scenes[scene], 10 ** (level / 20)
    audio = model.convert((RATE, wave * gain), "slt", seed=0).audio / gain
    assert decibels(expected) == pytest.approx(decibels(wave), abs=2)
    # The pulses' phase sums every rounding error in F0, so spectra are compared, not samples.
    ours, theirs = (
        torch.stft(torch.from_numpy(x), 1024, window=torch.hann_window(1024), return_complex=True).abs().numpy()
        for x in (audio, expected)
    )
    assert decibels(ours - theirs) < decibels(theirs) - 20


@given(st.lists(st.integers(-9, 9), min_size=1, max_size=40), st.integers(0, 25))
def test_widen_is_a_running_maximum(values, reach):
    expected = [max(values[max(i - reach, 0) : i + reach + 1]) for i in range(len(values))]
    assert curves.widen(np.array(values), reach).tolist() == expected
