"""The kernel readout: its fit on known answers, and what it does to the shipped voices."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from helpers import RATE, pitch_track, semitones
from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.conversion.adaptation.kernel_fit import Misses, best_weights
from voicegrad_hub.networks import kernel
from voicegrad_hub.networks.pitch import Pitch, pitch_from_input, pitch_input

SOUNDS, HELD = 6, 5


@pytest.fixture(scope="module")
def plain(model):
    """The shipped model, with voices that have no kernel weights."""
    networks = copy.deepcopy(model._networks)
    networks.speakers.kernels.zero_()
    return VoiceGrad(model._config, networks)


@pytest.fixture
def speaker():
    """A readout, and the frames of someone with a habit for each of a few sounds, which no line could fit."""
    generator = torch.Generator().manual_seed(0)
    sounds = 2 * F.normalize(torch.randn(SOUNDS, 4, generator=generator))
    colours = 0.5 * torch.randn(SOUNDS, 20, generator=generator) @ kernel.cepstral_shapes(sounds)[-20:]
    bends = 0.04 * torch.randn(SOUNDS, generator=generator)
    readout = kernel.KernelReadout(4, 64)
    readout.centres = F.normalize(torch.randn(64, 4, generator=generator))

    def says(count):
        said = torch.randint(SOUNDS, (count,), generator=generator).repeat_interleave(HELD)
        hidden = sounds[said] + 0.05 * torch.randn(len(said), 4, generator=generator)
        return Misses(hidden, colours[said], bends[said], torch.ones(len(said)))

    return readout, says


def test_a_fit_carries_a_voices_habits_over_to_other_speech(speaker):
    readout, says = speaker
    weights, other = best_weights(readout, says(200)), says(100)
    spectrum, detail = readout(other.hidden, readout.weights(weights.flat()))
    middle = slice(HELD // 2, None, HELD)
    assert (spectrum - other.spectrum)[middle].std() < 0.15 * other.spectrum.std()
    assert np.corrcoef(detail, kernel.within_syllables(other.pitch))[0, 1] > 0.8


def test_what_tells_vowels_apart_is_only_partly_corrected(speaker):
    readout, says = speaker
    missed = says(200)
    vowel = kernel.cepstral_shapes(missed.hidden)[5]
    spectrum, _ = readout(missed.hidden, best_weights(readout, missed._replace(spectrum=vowel.expand(1000, -1))))
    assert (spectrum @ vowel).mean() == pytest.approx(0.4, abs=0.03)


def test_a_reference_without_voicing_leaves_the_usual_microprosody(speaker):
    readout, says = speaker
    readout.usual_pitch, missed = torch.linspace(-1, 1, 68), says(20)
    assert torch.equal(best_weights(readout, missed._replace(voicing=0 * missed.voicing)).pitch, readout.usual_pitch)


def test_a_stream_gets_the_same_correction_in_steps_of_any_size(speaker):
    readout, says = speaker
    weights, other, memory = best_weights(readout, says(200)), says(10), {}
    whole = readout.step(other.hidden[None], weights, {})[0]
    parts = [readout.step(part, weights, memory)[0] for part in other.hidden[None].split([1, 2, 30, 17], dim=1)]
    torch.testing.assert_close(torch.cat(parts), whole)
    assert (whole - other.spectrum)[HELD // 2 :: HELD].std() < 0.2 * other.spectrum.std()


@given(st.floats(45, 1100), st.floats(0, 1))
def test_pitch_is_read_back_from_its_input(f0, voicing):
    pitch = Pitch(torch.tensor([f0]), torch.tensor([voicing]))
    torch.testing.assert_close(tuple(pitch_from_input(pitch_input(pitch))), tuple(pitch), rtol=1e-4, atol=1e-6)


def test_an_outline_keeps_a_tone_and_drops_a_flutter():
    time = torch.arange(60.0)
    tone = 200 * 2 ** (0.3 * torch.sin(2 * torch.pi * time / 30))  # a rise and a fall in half a second
    flutter = 2 ** (0.05 * torch.sin(2 * torch.pi * time / 7))
    assert semitones(kernel.outline(tone * flutter).numpy(), tone.numpy())[3:-3].std() < 0.25
    assert torch.equal(kernel.outline(tone, 0), tone)


def test_every_shipped_voice_has_weights(model):
    readout = model._networks.kernel
    assert all(part.any() for row in model._networks.speakers.kernels for part in readout.weights(row))


def test_a_melody_keeps_its_shape_and_a_song_its_notes(model, plain, man):
    def apart(**options):
        (ours, voiced), (theirs, also) = (
            pitch_track(each.convert((RATE, man), "slt", seed=0, **options).audio) for each in (model, plain)
        )
        return np.abs(semitones(ours, theirs))[voiced & also].mean()

    assert apart(intonation="exact") < 0.08 < 0.15 < apart() < 0.7


def test_the_papers_samplers_and_the_average_speaker_are_left_alone(model, plain, man):
    def mels(**options):
        return (each.convert((RATE, man[: 2 * RATE]), "slt", seed=0, **options).mel for each in (model, plain))

    assert np.array_equal(*mels(sampler="dpm")) and np.array_equal(*mels(guidance=0, intonation="exact"))
    assert not np.allclose(*mels(), atol=0.1)


def test_it_brings_a_learned_voice_nearer_to_its_reference(model, woman):
    her = model.learn_voice(examples.WOMAN)
    without = copy.deepcopy(her)
    without.row[model._networks.speakers.refined_size :] = 0
    real = model.mel((RATE, woman))
    ours, theirs = (
        np.abs(model.convert((RATE, woman), voice, intonation="exact").mel - real)[:, real.max(0) > -1.7].mean()
        for voice in (her, without)
    )
    assert ours < theirs
