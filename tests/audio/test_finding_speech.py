"""Speech is found in whichever track or channel it is."""

import numpy as np
import pytest

from formats import heard, lag, made
from helpers import RATE, decibels
from voicegrad_hub import VoiceGradError
from voicegrad_hub.audio.reading import read

LENGTH = 3 * RATE


def other_sound(name):
    random, time = np.random.default_rng(0), np.arange(LENGTH) / RATE
    pitch = np.repeat(220 * 2 ** (random.integers(12, size=12) / 12), LENGTH // 12)
    sounds = {
        "silence": 0 * time,
        "hum": np.sin(2 * np.pi * 100 * time) + np.sin(2 * np.pi * 900 * time),
        "noise": random.normal(size=LENGTH),
        "drums": random.normal(size=LENGTH) * np.exp(-20 * (time % 0.5)),
        "music": sum(np.sin(2 * np.pi * k * pitch * time) / k for k in (1, 2, 3)) * np.exp(-12 * (time % 0.25)),
    }
    return (0.2 * sounds[name]).astype(np.float32)


@pytest.mark.parametrize(
    ("kind", "other"), [("mkv", "silence"), ("m4a", "music"), ("ts", "noise"), ("webm", "drums"), ("opus", "hum")]
)
def test_the_track_with_the_speech_is_chosen_though_it_is_quiet(man, kind, other):
    wave, warning = heard(made(kind, other_sound(other), 0.05 * man[:LENGTH], other_sound("silence")))
    assert lag(wave, man, 1)[1] > 0.9
    assert not warning if other == "silence" else "only track 2 was used" in warning


def test_of_two_spoken_tracks_the_first_is_used_unless_another_is_named(man, woman):
    content = made("mkv", man[:LENGTH], woman[:LENGTH])
    wave, warning = heard(content)
    assert lag(wave, man, 1)[1] > 0.9 and "of its 2 sound tracks, only track 1" in warning
    wave, warning = heard(content, track=2)
    assert lag(wave, woman, 1)[1] > 0.9 and not warning
    for track, cause in ((3, "no sound track 3, only 1 to 2"), (0, "counted from 1"), ("2", "whole number")):
        with pytest.raises(VoiceGradError, match=cause):
            read(content, track=track)
    with pytest.raises(VoiceGradError, match="no sound track 2, only one"):
        read((RATE, man), track=2)


@pytest.mark.parametrize("gain", [0.04, 0.003])
@pytest.mark.parametrize("bleed", [0, 0.01])
def test_the_quiet_side_of_a_call_is_kept(man, woman, gain, bleed):
    near, far = np.r_[man, np.zeros(RATE)], np.r_[0 * man, gain * woman[RATE : 2 * RATE]]
    wave = read((RATE, np.c_[near, far + bleed * near]))
    assert decibels(wave[-RATE:]) == pytest.approx(decibels(far[-RATE:]), abs=1)


def test_a_quiet_side_that_only_talks_over_the_other_is_kept(man, woman):
    near, far = man[:LENGTH], 0.01 * woman[:LENGTH]
    assert abs(np.corrcoef(read((RATE, np.c_[near, far])) - read((RATE, near)), far)[0, 1]) > 0.9


def test_quiet_channels_of_hiss_or_echo_are_left_out(man):
    near = man[:LENGTH]
    channels = np.c_[near, 0.001 * other_sound("noise"), 0.01 * np.roll(near, 40)]
    np.testing.assert_array_equal(read((RATE, channels)), read((RATE, near)))


@pytest.mark.parametrize("other", ["hum", "noise", "music"])
def test_a_channel_that_drowns_the_speech_is_left_out(man, other):
    speech = 0.02 * man[:LENGTH]
    wave, warning = heard((RATE, np.c_[other_sound(other), speech]))
    np.testing.assert_array_equal(wave, read((RATE, speech)))
    assert "channel 1 is louder than the speech" in warning
