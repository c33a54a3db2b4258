"""Rooms, noises and songs, as training and measuring make them."""

import numpy as np
import pytest
import soundfile

from helpers import RATE, decibels
from voicegrad_hub.audio.speech_level import speech_rms
from voicegrad_train.data import places, singing


def test_a_room_keeps_the_timing_of_the_direct_sound(tmp_path):
    room, click = np.zeros(9000), np.zeros(4000, np.float32)
    room[[3000, 4500]], click[1000] = (0.7, 0.9), 1  # it starts late, and its echo is the louder
    soundfile.write(tmp_path / "room.wav", room, 48_000)
    heard = places.convolve(click, places.response(tmp_path / "room.wav"))
    assert sorted(np.argsort(-heard)[:2]) == [1000, 1500]


def test_a_noise_is_mixed_as_far_down_as_asked(man):
    noisy = places.mix(man, np.random.default_rng(0).normal(size=999).astype(np.float32), 12)
    assert 20 * np.log10(speech_rms(man)) - decibels(noisy - man) == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("centre", [70, 250, 900])
def test_a_song_has_the_notes_that_it_says(centre):
    time = np.arange(RATE) / RATE
    vowel = sum(np.sin(2 * np.pi * 120 * k * time) / k for k in range(1, 40)) * (1 + time) / 20
    song = singing.sing(vowel, np.full(62, 120.0), np.full(62, True), centre, np.random.default_rng(0))
    assert song.f0.min() >= singing.LOWEST and song.f0.max() <= singing.HIGHEST and len(song.f0) > 62
    spectrum = np.abs(np.fft.rfft(song.wave[2560 - 1024 : 2560 + 1024] * np.hanning(2048), RATE))
    assert np.argmax(spectrum[50:]) + 50 == pytest.approx(song.f0[10], rel=0.05)
