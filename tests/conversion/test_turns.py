"""More than one person in a recording."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import RATE, decibels, median_pitch, semitones
from voicegrad_hub.audio import pieces
from voicegrad_hub.audio.mel import HOP
from voicegrad_hub.conversion.analysis import analyse
from voicegrad_hub.conversion.melody import moved_melody
from voicegrad_train.data import augment
from voicegrad_train.evaluation import conditions

VOICE = torch.tensor([175.0, 0.12])


def analysed(model, wave):
    with model._engine().running() as engine:
        return analyse(engine, wave.astype(np.float32))


def assert_each_is_as_if_alone(model, parts):
    parts = [part[: len(part) // HOP * HOP] for part in parts]
    together = analysed(model, np.concatenate(parts))
    assert len(together.dynamics.turns) == len(parts)
    melody, first = moved_melody(together, VOICE, True).f0.numpy(), 0
    for part in parts:
        alone, turn = analysed(model, part[:-1]), slice(first, first := first + len(part) // HOP)
        voiced = alone.dynamics.voiced
        assert np.median(np.abs(semitones(melody[turn], moved_melody(alone, VOICE, True).f0.numpy()))[voiced]) < 0.5
        assert np.median(np.abs(semitones(together.pitch.f0[turn].numpy(), alone.pitch.f0.numpy()))[voiced]) < 0.1
        assert np.median(np.abs(20 * np.log10(together.gain[turn] / alone.gain))[voiced]) < 1.5
        assert together.dynamics.voiced[turn][voiced].mean() > 0.93
    joins = [turn.start for turn in together.dynamics.turns]
    assert [piece.first for piece in together.pieces] == joins


@pytest.mark.parametrize(("pause", "gain"), [(0, 1), (1, 1), (0, 0.01)])
def test_each_turn_is_treated_as_it_would_be_alone(model, man, woman, pause, gain):
    assert_each_is_as_if_alone(model, [np.r_[man, np.zeros(pause * RATE)], gain * woman[RATE // 2 : 3 * RATE]])


def test_several_alternations(model, man, woman):
    half = 5 * RATE // 2
    assert_each_is_as_if_alone(model, [woman[:half], man[:half], woman[half:], man[half:], woman])


def test_two_people_of_the_same_sex(model, man, woman):
    assert_each_is_as_if_alone(model, [man, model.convert((RATE, woman), "bdl", seed=0).audio])


@pytest.mark.parametrize("pitch", [0.8, 1.4])
def test_one_lively_speaker_keeps_the_leap(model, woman, pitch):
    low, high = (conditions.resynthesise(woman[: 3 * RATE], 0, k * median_pitch(woman)) for k in (1, pitch))
    recording = analysed(model, np.r_[low, 2 * high])
    assert len(recording.dynamics.turns) == 1
    melody, voiced = moved_melody(recording, VOICE, True).f0.numpy(), recording.dynamics.voiced
    second = np.arange(len(melody)) > len(low) // HOP
    assert (
        semitones(np.median(melody[voiced & second]), np.median(melody[voiced & ~second])) / semitones(pitch, 1) > 0.55
    )


def test_a_song_that_changes_register_is_one_turn(model, man):
    assert len(analysed(model, np.r_[conditions.sung(man, 1), conditions.sung(man, 3)]).dynamics.turns) == 1


def test_noise_that_starts_halfway_is_nobody_new(model, man):
    noisy = augment.add_noise(man, np.random.default_rng(0), 12, 1)
    assert len(analysed(model, np.r_[man, noisy]).dynamics.turns) == 1


def test_both_people_come_out_at_the_voices_pitch_and_their_own_level(model, man, woman):
    wave = np.r_[man, 0.1 * woman]
    audio = model.convert((RATE, wave), "slt", seed=0).audio
    usual = float(model._networks.voices.pitch_range[model.speakers.index("slt"), 0])
    for turn in (slice(len(man)), slice(len(man), None)):
        assert abs(semitones(median_pitch(audio[turn]), usual)) < 1
        assert decibels(audio[turn]) == pytest.approx(decibels(wave[turn]), abs=1.5)


@given(st.lists(st.integers(16, 2000), min_size=1, max_size=5))
def test_pieces_keep_to_their_turns_and_cover_every_frame_once(lengths):
    *breaks, frames = np.cumsum(lengths).tolist()
    whole = torch.zeros(frames)
    for piece in pieces.split(frames, breaks):
        assert any(a - 8 <= piece.start and piece.stop <= b + 8 for a, b in pairwise([0, *breaks, frames]))
        piece.add(whole, torch.ones(piece.stop - piece.start))
    torch.testing.assert_close(whole, torch.ones(frames))
