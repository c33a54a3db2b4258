"""By default a song moves by whole octaves, and speech into the voice's range."""

import numpy as np
import pytest
import pyworld
import torch
from scipy import ndimage

from helpers import RATE, median_pitch, pitch_track, semitones
from voicegrad_hub.conversion.melody import _moved, sung
from voicegrad_train.evaluation import conditions

VOICE = "slt"


def song_of(wave, tonic):
    """The words at their own pace, on a scale, with a vibrato."""
    f0, envelope, breath = pyworld.wav2world(wave.astype(float), RATE)
    time = np.arange(len(f0)) / 200
    notes = ndimage.gaussian_filter1d(np.resize([0.0, 4, 2, 7, 5, 4, -1, 2], 99)[(time / 0.4).astype(int)], 4)
    melody = tonic * 2 ** ((notes + 0.25 * np.sin(2 * np.pi * 5.5 * time)) / 12)
    return pyworld.synthesize(melody * (f0 > 0), envelope, breath, RATE)[: len(wave)].astype(np.float32)


def moves(source, converted):
    """In semitones, for each frame that is voiced in both."""
    (theirs, voiced), (ours, still) = pitch_track(source), pitch_track(converted)
    return semitones(ours, theirs)[voiced & still]


@pytest.mark.parametrize(("tonic", "octaves"), [(98, 1), (180, 0), (370, -1)])
def test_a_song_stays_in_tune_in_the_octave_nearest_to_the_voice(model, woman, tonic, octaves):
    song = song_of(woman, tonic)
    assert np.mean(np.abs(moves(song, model.convert((RATE, song), VOICE, seed=0).audio) - 12 * octaves) < 0.5) > 0.85


def test_so_does_one_over_its_band(model, woman):
    song, time = conditions.sung(woman, 4), np.arange(10 * RATE) / RATE
    band = sum(np.sin(2 * np.pi * hz * k * time[: len(song)]) / k for hz in (131, 196, 330) for k in range(1, 7))
    result = model.convert((RATE, song + 0.4 * song.std() * band / band.std()), VOICE, background="keep", seed=0)
    assert np.mean(np.abs((moves(song, result.audio - result.background) + 6) % 12 - 6) < 0.5) > 0.8


def test_speech_is_as_with_source_and_an_explicit_intonation_wins(model, man, woman):
    def converted(wave, **settings):
        return model.convert((RATE, wave), VOICE, seed=0, **settings).audio

    for wave in (man, woman, conditions.through_a_room(man, 0)):
        np.testing.assert_array_equal(converted(wave), converted(wave, intonation="source"))
    song, usual = song_of(woman, 180), median_pitch(converted(man))
    assert abs(semitones(median_pitch(converted(song, intonation="source")), usual)) < 1.5
    assert np.median(moves(song, converted(song, pitch_shift=2))) == pytest.approx(2, abs=0.2)


def test_words_before_a_song_are_moved_as_speech(model, man):
    song = song_of(np.tile(man, 2), 80)
    audio = model.convert((RATE, np.r_[man, np.zeros(RATE), song]), VOICE, seed=0).audio
    alone = model.convert((RATE, man), VOICE, seed=0).audio
    assert abs(semitones(median_pitch(audio[: len(man)]), median_pitch(alone))) < 0.7
    assert np.mean(np.abs(moves(song, audio[-len(song) :]) - 12) < 0.5) > 0.85


def test_three_held_notes_are_sung_and_a_moment_of_them_is_not():
    tune = 220 * 2 ** ((np.repeat([0, 2, 4], 70) + 0.3 * np.sin(2 * np.pi * 5.5 * np.arange(210) / 62.5)) / 12)
    assert sung(tune, np.ones(210, bool)).all() and not sung(tune, np.arange(210) < 40).any()


@pytest.mark.parametrize("calm", [200, 300, 900])
@pytest.mark.parametrize(("rise", "least"), [(7, 5), (9, 7), (-9, -9)])
def test_a_wide_melody_is_narrowed_and_a_change_of_register_mostly_kept(calm, rise, least):
    wide = 5 * np.sin(np.arange(calm + 300) / 4)
    source = torch.from_numpy(120 * 2 ** ((wide + rise * (np.arange(len(wide)) >= calm)) / 12)).float()
    moved = semitones(_moved(source, np.ones(len(wide), bool), torch.tensor(180.0), torch.tensor(0.1)).numpy(), 180)
    before, after = moved[: calm - 50], moved[calm + 50 :]
    assert least - 0.5 < after.mean() - before.mean() < least + 2.5
    assert max(before.std(), after.std()) < 0.75 * wide.std()
