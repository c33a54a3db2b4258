"""Events of a call. Each checks a `convert`, which takes 16 kHz samples into `slt`, in step with them."""

import numpy as np
import pytest

from helpers import RATE, decibels, median_pitch, pitch_track, semitones


def _follows_after_a_second(convert, before, after, within):
    made = convert(np.r_[before, after].astype(np.float32))[len(before) :]
    for part in (slice(RATE, 2 * RATE), slice(2 * RATE, 4 * RATE)):
        assert decibels(made[part]) == pytest.approx(decibels(after[part]), abs=within)


def a_knock(convert, man, woman):
    knock = np.random.default_rng(0).uniform(-1, 1, RATE // 3)
    _follows_after_a_second(convert, np.r_[0.02 * man[: 3 * RATE], knock], 0.02 * man, 3)


def the_gain_goes_down(convert, man, woman):
    _follows_after_a_second(convert, woman, 0.056 * woman, 3)


def the_gain_goes_up(convert, man, woman):
    _follows_after_a_second(convert, 0.056 * man, man, 3)


def the_input_overloads(convert, man, woman):
    _follows_after_a_second(convert, np.r_[man, (100 * man[RATE : 2 * RATE]).clip(-1, 1)], man, 3)


def somebody_else_speaks(convert, man, woman):
    made = convert(np.r_[man, man, woman])[2 * len(man) + 2 * RATE :]
    assert abs(semitones(median_pitch(made), median_pitch(convert(np.tile(woman, 2))[len(woman) + 2 * RATE :]))) < 1.5


def a_note_is_held(convert, man, woman):
    time = np.arange(5 * RATE) / RATE
    note = sum(
        np.sin(2 * np.pi * 150 * k * (time + 2e-4 * np.sin(2 * np.pi * 5 * time))) / k**1.2 for k in range(1, 23)
    )
    made = convert(np.r_[man[: 3 * RATE], man.std() * note / note.std()].astype(np.float32))[3 * RATE :]
    first, last = made[RATE : 3 * RATE // 2], made[-RATE : -RATE // 2]
    assert pitch_track(last)[1].mean() > 0.8 and abs(semitones(median_pitch(first), median_pitch(last))) < 0.3
    assert decibels(last) == pytest.approx(decibels(man), abs=2.5) and decibels(first) == pytest.approx(
        decibels(last), abs=3
    )


EVENTS = [a_knock, the_gain_goes_down, the_gain_goes_up, the_input_overloads, somebody_else_speaks, a_note_is_held]
