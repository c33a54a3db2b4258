"""Similarity, identity and leak."""

import numpy as np
import pytest
from scipy import signal
from verifiers import write_verifier

from helpers import RATE, decibels
from voicegrad_hub import VoiceGradError
from voicegrad_train.evaluation import judges
from voicegrad_train.evaluation.judges import Verifier, filter_bank, masked
from voicegrad_train.evaluation.trials import Outcome, Trial
from voicegrad_train.evaluation.verdicts import Judged, Panel, RealVoice


@pytest.fixture
def verifier(tmp_path):
    return Verifier(write_verifier(tmp_path / "tiny.onnx"))


def test_no_judge_of_likeness_hears_level(man, verifier):
    quiet, loud = (man[: 2 * RATE] * np.float32(peak / np.abs(man).max()) for peak in (0.02, 1))
    assert decibels(judges.levelled(loud)) == pytest.approx(-30, abs=1e-3)
    assert judges.voice_print([quiet]) @ judges.voice_print([loud]) > 0.999
    assert verifier.embed(quiet) @ verifier.embed(loud) > 0.999


def test_the_verifier_hears_a_band_over_pink_noise():
    def tone(hz):
        return (np.hanning(4 * RATE) * np.sin(2 * np.pi * hz * np.arange(4 * RATE) / RATE)).astype(np.float32)

    gains = [decibels(masked(tone(hz))) - decibels(tone(hz)) for hz in (50, 100, 1000, 7200)]
    assert gains == pytest.approx([-49, -3, 0, -3], abs=1)
    wave = np.pad(tone(1000), (4 * RATE, 0))
    noise = masked(wave)[: 4 * RATE]
    assert decibels(noise) - decibels(wave) == pytest.approx(-40, abs=0.5)
    hz, density = signal.welch(noise, RATE, nperseg=2048)
    octaves = [10 * np.log10(density[(hz >= low) & (hz < 2 * low)].sum()) for low in (250, 1000, 4000)]
    assert np.ptp(octaves) < 1
    assert np.array_equal(masked(wave), masked(wave))


def test_the_filter_bank_has_a_frame_every_10_ms_and_no_mean(man):
    frames = filter_bank(man[:RATE])
    assert frames.shape == (98, 80) and np.abs(frames.mean(0)).max() < 1e-4
    assert np.array_equal(frames, filter_bank(man[:RATE]))


def test_identity_and_leak_are_cosines_with_the_mean_and_the_source(man, woman, verifier):
    source, *real = (Judged(wave, Panel(None, verifier)) for wave in (man, woman[: 2 * RATE], woman[2 * RATE :]))
    mean = real[0].embedding + real[1].embedding
    apart = source.embedding @ mean / np.linalg.norm(mean)
    unchanged = Outcome(Trial(None, "him", "her"), None, source, source, RealVoice(real), None)
    assert apart < 0.95 and (unchanged.identity, unchanged.leak) == pytest.approx((apart, 1 - apart), abs=1e-5)
    perfect = Outcome(Trial(None, "him", "her"), None, source, real[0], RealVoice(real[:1]), None)
    assert (perfect.identity, perfect.leak) == pytest.approx((1, 0), abs=1e-5)


def test_an_embedding_is_kept_for_its_own_verifier_only(man, verifier, tmp_path, monkeypatch):
    first = Judged(man, Panel(tmp_path / "cache", verifier)).embedding
    other = Verifier(write_verifier(tmp_path / "tiny.onnx", seed=1))
    assert Judged(man, Panel(tmp_path / "cache", other)).embedding @ first < 0.9
    monkeypatch.delattr(Verifier, "embed")
    assert np.array_equal(Judged(man, Panel(tmp_path / "cache", verifier)).embedding, first)


def test_a_file_that_is_no_verifier_is_refused_by_name(tmp_path):
    (tmp_path / "text.onnx").write_text("not a model")
    write_verifier(tmp_path / "narrow.onnx", bands=40)
    for name, cause in {"none": "Cannot read", "text": "not an ONNX model", "narrow": "frames, 80"}.items():
        with pytest.raises(VoiceGradError, match=cause) as error:
            Verifier(tmp_path / f"{name}.onnx")
        assert f"{name}.onnx" in str(error.value)
