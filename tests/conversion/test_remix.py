"""The new voice in the old one's place."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import RATE, decibels, resampled
from stems import ideal_mask, music
from voicegrad_hub.audio.mel import HOP
from voicegrad_hub.conversion.remix import Replacement, remix

ALL = [(-np.inf, np.inf)]


def remixed(old, rest, rate, new, weights=(0.5, 0.5), spans=ALL, keep=True):
    """The audio and the background. `old` and `rest` are the source's two parts, and `new` the converted mono."""
    audio, weights = (old + rest).astype(np.float32), np.array(weights, np.float32)
    mask = ideal_mask(old @ weights, rest @ weights, rate)
    power = np.square(old @ weights)[(np.arange(len(mask)) * HOP * rate // RATE).clip(0, len(old) - 1)]
    speech, background = power > 1e-3 * power.mean(), audio.copy() if keep else None
    replacement = Replacement(spans, speech, [slice(0, len(mask))], mask)
    remix(audio, background, rate, weights, replacement, np.array_split(new.astype(np.float32), 3))
    return audio, background


@pytest.mark.parametrize("rate", [8000, 16_000, 44_100, 48_000])
def test_the_music_stays_and_is_untouched_away_from_speech(man, rate):
    old = resampled(np.r_[np.zeros(RATE), man[: 3 * RATE], np.zeros(RATE)], rate)[:, None] * [1, 1]
    rest = 0.3 * man.std() * music(len(old), rate)
    audio, background = remixed(old, rest, rate, -old[:, 0])
    assert decibels(background - rest) < decibels(rest) - 6  # held notes under a voice are the hardest to keep
    assert abs(np.vdot(background - rest, old)) < 0.02 * np.vdot(old, old)
    assert decibels(audio - background + old) < decibels(old) - 25
    for part in (audio, background):
        for away in (slice(rate * 45 // 100), slice(-rate * 45 // 100, None)):
            np.testing.assert_array_equal(part[away], (old + rest).astype("f")[away])


@pytest.mark.parametrize("rate", [11_025, 44_100, 96_000])
def test_speech_alone_leaves_nothing_even_at_its_ends(rate):
    old = 0.1 * np.random.default_rng(0).standard_normal((rate + 77, 1))
    _, background = remixed(old, 0 * old, rate, 0 * old[:, 0], [1])
    assert np.abs(background).max() < 2e-3


def test_an_s_goes_above_8_khz_too_and_a_cymbal_stays_through_a_vowel():
    rate, random = 48_000, np.random.default_rng(0)
    spectrum = np.fft.rfft(random.standard_normal(rate))
    old = np.r_[np.fft.irfft(spectrum * (np.arange(len(spectrum)) > 5000)), np.sin(np.arange(rate) / 30)][:, None] / 10
    rest = 0.01 * random.standard_normal(old.shape)
    _, background = remixed(old, rest, rate, 0 * old[:, 0], [1])
    top = [np.abs(np.fft.rfft(x[:, 0].reshape(4, -1) * np.hanning(rate // 2)))[:, 4500:] for x in (background, rest)]
    assert decibels(top[0][0]) < decibels(top[1][0]) - 10
    assert decibels(top[0][3]) == pytest.approx(decibels(top[1][3]), abs=0.5)


@pytest.mark.parametrize("keep", [True, False])
def test_the_voice_keeps_its_level_and_place_as_it_moves(man, keep):
    half, line = 5 * RATE // 2, man[: 5 * RATE]
    old = line[:, None] * np.repeat([[1, 0], [0.3, 0.9]], half, axis=0)
    audio, background = remixed(old, 0.2 * man.std() * music(len(old)), RATE, old.mean(1), keep=keep)
    new, left, right = audio - background if keep else audio, slice(half - RATE // 3), slice(half + RATE // 3, None)
    assert decibels(new[left, 1]) < decibels(new[left, 0]) - 25
    for where in ((left, 0), (right, 0), (right, 1)):
        assert decibels(new[where]) == pytest.approx(decibels(old[where]), abs=0.7)


@pytest.mark.parametrize(("sign", "delay"), [(-1, 0), (1, 40)])
def test_an_inverted_or_late_channel_keeps_its_level(man, sign, delay):
    old, weights = np.column_stack([man, sign * np.roll(man, delay)]), (0.5, sign * 0.5)
    audio, _ = remixed(old, 0 * old, RATE, old @ weights, weights, keep=False)
    assert [decibels(channel) for channel in audio.T] == pytest.approx([decibels(man)] * 2, abs=1)


def test_a_channel_that_was_not_converted_is_spared_unless_the_voice_is_in_it(man):
    rest = music(len(man)) * [0, 2 * man.std()]
    audio, _ = remixed(man[:, None] * [1, 0], rest, RATE, man, (1, 0))
    np.testing.assert_allclose(audio[:, 1], rest[:, 1], atol=1e-6)
    old = np.column_stack([man, 0.5 * np.roll(man, 160)])
    _, background = remixed(old, rest, RATE, man, (1, 0))
    assert abs(background[:, 1] @ old[:, 1]) < 0.05 * old[:, 1] @ old[:, 1]


@settings(max_examples=15)
@given(st.floats(0, 3), st.floats(1e-4, 2), st.sampled_from([16_000, 44_100]), st.booleans())
def test_outside_a_span_nothing_changes_and_inside_nothing_clips_or_clicks(start, length, rate, keep):
    time = np.arange(round(3.2 * rate)) / rate
    old, rest = 0.6 * np.sin(700 * time)[:, None], 0.39 * np.sin(2500 * time)[:, None]
    audio, background = remixed(old, rest, rate, 1.2 * np.sin(1100 * time), [1], [(start, start + length)], keep)
    outside, source = (time < start) | (time >= start + length), (old + rest).astype("f")
    assert np.array_equal(audio[outside], source[outside]) and np.abs(audio).max() < 1
    assert background is None or np.array_equal(background[outside], source[outside])
    if length > 0.1 and start + length < 3:
        assert np.abs(np.diff(audio[: -rate // 10], axis=0)).max() < 2000 / rate
        assert decibels((audio - source)[~outside]) > -10
