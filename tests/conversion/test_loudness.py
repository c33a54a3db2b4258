"""Loudness, silence and long recordings."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import RATE, TEXT, cer, decibels, pitch_track, semitones
from voicegrad_hub.audio import pieces
from voicegrad_train.data import augment
from voicegrad_train.evaluation import judges


def convert(model, wave, **options):
    return model.convert((RATE, wave), "slt", seed=0, **options).audio


def room_tone(seconds, level, hum=0.0):
    time = np.arange(seconds * RATE) / RATE
    noise = augment.add_noise(np.ones(len(time), np.float32), np.random.default_rng(0), 0, 3) - 1
    return (level * (noise + hum * sum(np.sin(2 * np.pi * 100 * k * time) / k for k in (1, 2, 3)))).astype(np.float32)


@pytest.mark.parametrize("gain", [1, 0.05, 0.001])
def test_the_result_is_as_loud_as_the_source(model, man, gain):
    assert decibels(convert(model, man * gain)) == pytest.approx(decibels(man * gain), abs=1.5)


def test_loudness_is_followed_within_a_recording_and_the_quiet_part_keeps_its_words(model, man, woman):
    wave = np.concatenate([man, woman * 0.03, man])
    audio = convert(model, wave)
    quiet = slice(len(man), len(man) + len(woman))
    for part in (slice(len(man)), quiet, slice(quiet.stop, None)):
        assert decibels(audio[part]) == pytest.approx(decibels(wave[part]), abs=2.5)
    assert cer(audio[quiet], TEXT["woman"]) < 8


def test_a_source_at_full_scale_does_not_clip(model, man):
    audio = convert(model, (man * 30).clip(-1, 1))
    assert 0.5 < np.abs(audio).max() <= 0.98
    assert np.mean(np.abs(audio) > 0.95) < 0.002


def test_a_loud_source_is_turned_down_and_not_flattened(model, man):
    loud = (man * 30).clip(-1, 1)
    ours, plain = (np.square(convert(model, wave)[: 5 * RATE]).reshape(-1, 800).mean(1) for wave in (loud, loud / 100))
    assert np.std(10 * np.log10(ours / plain)[plain > 0.1 * plain.mean()]) < 1


@pytest.mark.parametrize("sampler", ["fast", "dpm"])
def test_digital_silence_stays_silent(model, sampler):
    for wave in (np.zeros(RATE), np.zeros(1), np.full(RATE, 0.25)):
        assert np.abs(convert(model, wave, sampler=sampler)).max() < 1e-6


@pytest.mark.parametrize(("level", "hum"), [(1e-4, 0), (3e-3, 0), (0.05, 0), (1e-3, 4), (1e-3, 10)])
def test_room_tone_gets_no_voice(model, level, hum):
    wave = room_tone(5, level, hum)
    wave[2 * RATE : 2 * RATE + 30] += 20 * level  # and a click
    assert decibels(convert(model, wave)) < decibels(wave) - 30


@pytest.mark.parametrize("level", [0, 3e-3])
def test_a_long_pause_stays_quiet(model, man, level):
    wave = np.concatenate([man, np.zeros(26 * RATE, np.float32), man])
    audio = convert(model, wave + room_tone(40, level)[: len(wave)])
    assert np.abs(audio[len(man) + RATE : -len(man) - RATE]).max() < 1e-4
    assert cer(audio[-len(man) :], TEXT["man"]) < 8


@given(st.integers(1, 20_000))
def test_pieces_cover_every_frame_once(frames):
    whole = torch.zeros(frames * 2)
    for piece in pieces.split(frames):
        assert piece.stop - piece.start <= pieces.PIECE + 2 * pieces.CONTEXT
        piece.add(whole, torch.arange(piece.start * 2.0, piece.stop * 2), 2)
    torch.testing.assert_close(whole, torch.arange(frames * 2.0))


def test_converting_in_pieces_scores_like_converting_whole(model, woman, monkeypatch):
    wave, text = np.tile(woman, 2), f"{TEXT['woman']} {TEXT['woman']}"
    whole = convert(model, wave)
    monkeypatch.setattr(pieces, "PIECE", 150)
    shares = []
    joined = convert(model, wave, progress=shares.append)
    assert len(shares) >= 10 and shares == sorted(shares) and shares[-1] == pytest.approx(1)
    assert cer(joined, text) <= cer(whole, text) + 2
    assert judges.mos(joined) > judges.mos(whole) - 0.15
    assert judges.voice_print([joined]) @ judges.voice_print([whole]) > 0.97
    (ours, voiced), (theirs, also_voiced) = pitch_track(joined), pitch_track(whole)
    assert np.quantile(np.abs(semitones(ours, theirs))[voiced & also_voiced], 0.98) < 0.5
    for piece in pieces.split(len(wave) // 256 + 1)[1:]:
        join = slice((piece.first - 8) * 256, (piece.first + 8) * 256)
        assert decibels(joined[join]) == pytest.approx(decibels(whole[join]), abs=2)


def test_the_vocoders_pulses_run_on_across_a_join(model, man, monkeypatch):
    speech = model.mel((RATE, man))
    mel = np.tile(speech[:, [speech[3:25].mean(0).argmax()]], 400)  # the loudest vowel, held
    whole = model.vocode(mel)
    monkeypatch.setattr(pieces, "PIECE", 150)
    joined = model.vocode(mel)
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(np.split(whole, 50), np.split(joined, 50), strict=True)) > 0.8
