"""`VoiceGrad.stream`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soxr
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from helpers import LIVE, RATE, TEXT, cer, decibels, lag, median_pitch, resampled, semitones
from voicegrad_hub import VoiceGradError, VoiceGradWarning, examples
from voicegrad_hub.audio.mel import HOP, log_mel
from voicegrad_hub.conversion.stream_step import Converter
from voicegrad_hub.networks.vocoder import running_phase
from voicegrad_train.data.microphone import typing
from voicegrad_train.evaluation import judges


def streamed(model, wave, voice="slt", rate=RATE, **options):
    """In step with the source."""
    stream = model.stream(voice, sample_rate=rate, seed=0, **options)
    return np.concatenate([stream.push(wave), stream.flush()])[-len(wave) :]


@pytest.fixture(scope="module")
def said(model, man):
    return streamed(model, man)


def test_the_words_come_out_in_the_targets_voice(model, man, said):
    assert cer(said, TEXT["man"]) < 8
    assert judges.mos(said) > 3.5
    ours, offline, source = (
        judges.voice_print([wave]) for wave in (said, model.convert((RATE, man), "slt", seed=0).audio, man)
    )
    assert ours @ offline > 0.88 > 0.7 > ours @ source
    assert abs(semitones(median_pitch(said[RATE:]), float(model._networks.voices.pitch_range[7, 0]))) < 2


def test_it_finds_the_level_by_itself(model, man, said):
    assert decibels(said) == pytest.approx(decibels(man), abs=2.5)
    faint = streamed(model, (man[: 3 * RATE] + 0.1) / 500)
    ours, usual = (log_mel(torch.from_numpy(wave[: 3 * RATE])) for wave in (500 * faint, said))
    assert (ours - usual)[30:-30].abs().median() < 0.1


def test_a_source_at_full_scale_is_not_clipped(model, man):
    wave = streamed(model, (30 * man[: 3 * RATE]).clip(-1, 1))
    assert 0.5 < np.abs(wave).max() <= 0.98 and np.mean(np.abs(wave) > 0.96) < 0.001


@pytest.mark.parametrize("rate", [8000, 44_100, 48_000])
def test_the_delay_is_the_latency(model, woman, rate):
    stream, wave = model.stream("bdl", sample_rate=rate, seed=0), resampled(woman[: 4 * RATE], rate)
    assert stream.latency <= 0.13
    assert lag(wave, stream.push(wave), rate) == pytest.approx(stream.latency, abs=0.006)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 3000), max_size=12), st.sampled_from([8000, 11_025, 16_000, 44_100, 48_000, 95_999]))
def test_blocks_change_nothing(model, man, sizes, rate):
    wave = resampled(man[RATE // 2 : RATE], rate)
    whole, cut = (model.stream("slt", sample_rate=rate, seed=3) for _ in range(2))
    blocks = np.split(wave, np.cumsum(sizes, dtype=int))
    made = [cut.push(block) for block in blocks]
    assert [len(each) for each in made] == [len(block) for block in blocks]
    expected = np.concatenate([whole.push(wave), whole.flush()])
    assert expected.any() and expected.dtype == np.float32
    np.testing.assert_array_equal(np.concatenate([*made, cut.flush()]), expected)


@pytest.mark.parametrize("rate", [8000, 22_050, 48_000])
def test_the_output_never_runs_out_and_nothing_piles_up(tiny_model, rate):
    stream, sizes = tiny_model(**LIVE).stream("a", sample_rate=rate), []
    for _ in range(3):
        assert all(len(stream.push(np.zeros(7, np.float32))) == 7 for _ in range(rate // 140))
        stream.push(np.zeros(rate // 3, np.float32))
        sizes.append(stream._state.untyped_storage().nbytes())
        assert max(map(len, (stream._made, stream._inlet._waiting, stream._outlet._waiting))) < 0.04 * max(rate, RATE)
    assert len(set(sizes)) == 1


@pytest.mark.parametrize("rate", [RATE, 48_000])
def test_the_traced_step_gives_what_its_code_gives(model, man, rate):
    traced, plain = (model.stream("slt", sample_rate=rate, pitch_shift=1, seed=0) for _ in range(2))
    assert traced._run is not traced._flat
    plain._run = plain._flat
    ours, theirs = (stream.push(resampled(man[: 3 * RATE // 2], rate)) for stream in (traced, plain))
    assert decibels(ours - theirs) < decibels(theirs) - 40


@pytest.mark.parametrize("frames", [1, 2])
@torch.inference_mode()
def test_the_vocoder_in_steps_is_the_vocoder(tiny_model, man, monkeypatch, frames):
    monkeypatch.setattr("voicegrad_hub.networks.vocoder.gaussian_like", lambda x, generator: 0 * x)
    networks, f0 = tiny_model(**LIVE)._networks, torch.linspace(110, 180, 40)[None]
    mel, converter, memory = log_mel(torch.from_numpy(man))[None, 40:80], Converter(networks), {}
    pairs = zip(mel.split(frames, 1), f0.split(frames, 1), strict=True)
    steps = torch.cat([converter.vocode(*pair, memory, torch.zeros(frames * HOP)) for pair in pairs])
    controls = networks.streaming_decoder.controls(mel, f0, {})
    mel, f0 = (torch.cat([0 * x[:, :1], x[:, :-1]], dim=1) for x in (mel, f0))
    whole = networks.vocoder.render(controls, mel, f0.clamp_min(45), running_phase(f0.clamp_min(45)))[0]
    torch.testing.assert_close(steps[192:][: 36 * HOP], whole[: 36 * HOP], atol=0.01 * whole.abs().max(), rtol=0)


def test_room_tone_and_typing_get_no_voice(model, man):
    rng = np.random.default_rng(1)
    room = (2e-3 * rng.standard_normal(4 * RATE)).astype(np.float32)
    room[RATE:] += 0.2 * typing(3 * RATE, rng)
    speech = man[: 2 * RATE] + np.resize(room[:RATE], 2 * RATE)
    wave = streamed(model, np.concatenate([np.zeros(RATE, np.float32), room, speech, room]))
    assert not wave[: 5 * RATE - 2000].any() and not wave[-2 * RATE :].any()
    assert decibels(wave[5 * RATE : 7 * RATE]) == pytest.approx(decibels(speech), abs=4)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (np.array([0, np.nan], np.float32), "NaN"),
        (np.array([-np.inf]), "infinite"),
        (np.array([1e30]), "huge"),
        (np.zeros((480, 2), np.float32), "mono"),
        (np.zeros(480, np.int32), "floating-point"),
        (b"abcd", "floating-point"),
        ([[0.0], [0.0, 1.0]], "array of samples"),
    ],
)
def test_a_bad_block_is_refused_and_changes_nothing(model, man, said, block, message):
    stream = model.stream("slt", seed=0)
    first = stream.push(man[:9000])
    with pytest.raises(VoiceGradError, match=message):
        stream.push(block)
    made = np.concatenate([first, stream.push(torch.from_numpy(man[9000:RATE]))])[round(stream.latency * RATE) :]
    np.testing.assert_array_equal(made, said[: len(made)])


def test_streams_share_a_model_and_not_a_state(model, man, woman, said):
    with ThreadPoolExecutor(2) as threads:
        ours, _ = threads.map(streamed, [model] * 2, [man[: 2 * RATE], woman[: 2 * RATE]], ["slt", "bdl"])
    np.testing.assert_allclose(ours[:RATE], said[:RATE], atol=1e-4)


def test_pitch_shift_and_blends_move_the_pitch(model, man, said):
    wave, usual = man[: 2 * RATE], median_pitch(said[: 2 * RATE])
    assert semitones(median_pitch(streamed(model, wave, pitch_shift=-4)), usual) == pytest.approx(-4, abs=0.7)
    deep, between = (median_pitch(streamed(model, wave, voice)) for voice in ("ls652", {"slt": 1, "ls652": 1}))
    assert deep * 1.1 < between < usual / 1.1


def test_a_learned_voice_streams_as_it_converts(model, man, woman):
    voice = model.learn_voice(examples.WOMAN)
    wave = streamed(model, man, voice)
    assert judges.voice_print([wave]) @ judges.voice_print([woman]) > 0.75
    kept = streamed(model.with_voice("her", voice), man[:RATE], "her")
    np.testing.assert_allclose(kept[:8000], wave[:8000], atol=1e-3)


def test_the_top_band_is_there(model, man):
    wave = streamed(model, resampled(man[: 3 * RATE], 48_000), rate=48_000)
    top = wave - resampled(soxr.resample(wave, 48_000, RATE), 48_000)
    assert -30 < decibels(top) - decibels(wave) < -10


def test_a_checkpoint_says_what_it_lacks(tiny_model):
    with pytest.raises(VoiceGradError, match="cannot convert live.*whole recordings"):
        tiny_model().stream("a")
    with pytest.warns(VoiceGradWarning, match="no top band"):
        assert len(tiny_model(live_blocks=1).stream("a", sample_rate=48_000).push(np.zeros(4800))) == 4800
    for options, message in (({"sample_rate": 100}, "sample_rate"), ({"pitch_shift": 40}, "pitch_shift")):
        with pytest.raises(VoiceGradError, match=message):
            tiny_model(**LIVE).stream("a", **options)


def test_a_stream_takes_another_voice_and_keeps_it_when_the_next_is_refused(model, man):
    changed, fresh = model.stream("bdl", seed=0), model.stream("slt", pitch_shift=2, seed=0)
    changed.set_voice("slt", pitch_shift=2)
    for speaker, shift in (("nobody", 0), ("bdl", 13)):
        with pytest.raises(VoiceGradError):
            changed.set_voice(speaker, pitch_shift=shift)
    assert (said := changed.push(man[:RATE])).any()
    np.testing.assert_array_equal(said, fresh.push(man[:RATE]))


def test_int16_blocks_come_back_as_int16(model, man):
    pcm, streams = (man[:RATE] * 32768).astype(np.int16), [model.stream("slt", seed=0) for _ in range(2)]
    given = zip(streams, (pcm[:, None], pcm / 32768), strict=True)
    whole, floating = (np.concatenate([stream.push(block), stream.flush()]) for stream, block in given)
    assert whole.dtype == np.int16 and whole.any()
    np.testing.assert_allclose(whole / 32768, floating, atol=1 / 32768)
