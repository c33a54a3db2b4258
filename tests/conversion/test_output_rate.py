"""Results at other rates, and their top band."""

import av
import numpy as np
import pytest
import soxr
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import OFFLINE, RATE, decibels
from voicegrad_hub import VoiceGradError, examples
from voicegrad_hub.audio.writing import FORMATS, write
from voicegrad_hub.conversion.output_rate import at_rate
from voicegrad_hub.networks.top_band import HEARD, TopBand, band_levels, spectra
from voicegrad_hub.support.errors import VoiceGradWarning
from voicegrad_train.evaluation.full_band import top_band


@pytest.fixture(scope="module")
def wide(model):
    return model.convert(examples.WOMAN, "slt", seed=0, sample_rate=48_000)


def band(wave, rate, low, high):
    hz = np.fft.rfftfreq(len(wave), 1 / rate)
    return 10 * np.log10(np.square(np.abs(np.fft.rfft(wave, norm="forward")))[(hz >= low) & (hz < high)].sum())


def test_the_top_band_is_there_without_a_seam_and_the_rest_is_unchanged(model, wide):
    narrow = model.convert(examples.WOMAN, "slt", seed=0).audio
    assert wide.sample_rate == 48_000 and wide.audio.dtype == np.float32
    whole, hissing, seam = top_band([wide.audio])
    assert -45 < whole < -12 and hissing > whole + 8 and seam < 6
    assert band(soxr.resample(wide.audio, 48_000, RATE) - narrow, RATE, 0, 6500) < band(narrow, RATE, 0, 6500) - 45


def test_a_dull_voices_s_has_a_top_band_too(model):
    assert top_band([model.convert(examples.MAN, "ls652", seed=0, sample_rate=48_000).audio])[1] > -12


def test_the_noise_has_the_level_that_the_network_asks_for():
    torch.manual_seed(0)
    hiss = torch.randn(RATE)
    with torch.no_grad():
        levels = band_levels(spectra(TopBand(8, 1)(hiss), 48_000))[4:-4]  # untrained, it carries the edge's level on
    power = 10 * (10**levels).mean(0).log10()
    assert (power[HEARD:-2] - power[:HEARD].mean()).abs().max() < 1.5


@given(st.integers(8000, 96_000), st.integers(1, 9000), st.floats(0.001, 1))
def test_any_rate_gives_the_exact_length_under_the_ceiling(model, rate, length, gain):
    wave = np.resize(np.float32([0.97, 0.97, -0.97, -0.97]) * np.float32(gain), max(round(length * RATE / 44_100), 1))
    with model._engine().running() as engine:
        audio = at_rate(engine, wave, rate, length / 44_100, torch.Generator())
    assert len(audio) == max(round(length * rate / 44_100), 1) and np.abs(audio).max() <= np.float32(0.97)


def test_a_source_keeps_its_length_and_its_silence(model, man):
    source = np.pad(soxr.resample(man[: 2 * RATE], RATE, 44_100), (44_100, 7))
    audio = model.convert((44_100, source), "bdl", sample_rate=44_100).audio
    assert len(audio) == len(source) and decibels(audio[:22_050]) < -120


def test_pieces_join_without_a_click(tiny_model):
    tone = np.sin(np.arange(30 * RATE) * 2 * np.pi * 440 / RATE).astype(np.float32) / 2
    with tiny_model(**OFFLINE)._engine().running() as engine:
        audio = at_rate(engine, tone, 48_000, 30, torch.Generator())
    assert np.abs(audio - np.sin(np.arange(len(audio)) * 2 * np.pi * 440 / 48_000) / 2)[999:-999].max() < 2e-3


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("rate", [37_000, 48_000, 96_000])
def test_every_format_keeps_the_band(wide, tmp_path, suffix, rate):
    audio = soxr.resample(wide.audio[: 3 * 48_000], 48_000, rate)
    write(path := tmp_path / f"out{suffix}", audio, rate)
    with av.open(str(path)) as file:
        as_float = av.AudioResampler("flt")
        frames = [part for frame in file.decode(audio=0) for part in as_float.resample(frame)]
    stored, stored_rate = np.concatenate([frame.to_ndarray()[0] for frame in frames]), frames[0].sample_rate
    assert len(stored) / stored_rate == pytest.approx(3, abs=0.06)
    assert band(stored, stored_rate, 12_000, 16_000) == pytest.approx(band(audio, rate, 12_000, 16_000), abs=2)


def test_a_checkpoint_without_a_top_band_is_resampled_with_a_warning(tiny_model, man):
    with pytest.warns(VoiceGradWarning, match="no top band"):
        assert len(tiny_model().convert((RATE, man), "a", sample_rate=48_000).audio) == 3 * len(man)


@pytest.mark.parametrize("rate", [7999, 96_001, 44.1, "48000"])
def test_other_rates_are_refused(model, rate):
    with pytest.raises(VoiceGradError, match="sample_rate must be a whole number from 8000 to 96000"):
        model.convert(examples.MAN, "slt", sample_rate=rate)
