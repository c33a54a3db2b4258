"""DSM without BNF, whose score is the annealer's."""

import numpy as np
import pytest
import torch

from helpers import RATE, SECOND_GENERATION, TEXT, cer, median_pitch, semitones
from voicegrad_hub import GeometricSchedule
from voicegrad_hub.conversion.settings import resolve
from voicegrad_hub.networks.annealer import widening
from voicegrad_hub.sampling.samplers import annealed_langevin
from voicegrad_train.objectives.annealer import moment

DSM = {"sampler": "dsm", "bnf": False, "seed": 0}


@pytest.mark.parametrize(("source", "speaker", "hz"), [("man", "slt", 175), ("woman", "bdl", 123)])
def test_the_words_survive_the_papers_settings(model, request, source, speaker, hz):
    wave = request.getfixturevalue(source)
    audio = model.convert((RATE, wave), speaker, **DSM).audio
    assert cer(audio, TEXT[source]) < 14.4
    assert abs(semitones(median_pitch(audio), hz)) < 2.5 < abs(semitones(median_pitch(wave), hz))


def test_a_learned_voice_reaches_the_annealer(model, man, woman):
    audio = model.convert((RATE, man[: 3 * RATE]), model.learn_voice((RATE, woman)), steps=8, **DSM).audio
    assert abs(semitones(median_pitch(audio), median_pitch(woman))) < 3.5


def test_a_later_start_changes_less(model, man):
    mel = model.mel((RATE, man[: 2 * RATE]))
    changes = [
        np.abs(model.convert_mel(mel, "slt", start_level=at, steps=16, **DSM) - mel).mean() for at in (4, 10, 18)
    ]
    assert changes[0] > 1.3 * changes[1] > 1.3**2 * changes[2]


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 1},
        {"steps": 4},
        {"steps": 8},
        {"steps": 8, "temperature": 0},
        {"steps": 8, "start_level": 1},
        {"steps": 8, "guidance": 2},
        {"steps": 8, "step_size": 1e-6},
        {"steps": 2, "step_size": 1e-4},
        {"steps": 8, "step_size": 1e-3, "schedule": GeometricSchedule(6, 1.0, 0.1), "start_level": 2},
        {"steps": 8, "schedule": GeometricSchedule(sigma_max=30), "start_level": 1},
    ],
    ids=str,
)
def test_no_settings_leave_the_mel_widened(model, man, options):
    mel = model.mel((RATE, man[: 2 * RATE]))
    assert 0.6 < model.convert_mel(mel, "slt", **DSM, **options).std() / mel.std() < 1.4


@pytest.mark.parametrize("frames", [1, 2, 60])
@pytest.mark.parametrize("level", [-5, -2.5, 0.5])
def test_a_mel_that_is_no_speech_stays_within_bounds(model, frames, level):
    result = model.convert_mel(np.full((80, frames), level, np.float32), "slt", steps=8, **DSM)
    assert result.shape == (80, frames) and result.min() > -8 and result.max() < 3


@pytest.mark.parametrize(
    ("options", "used"),
    [
        (DSM, True),
        ({**DSM, "start_level": 1}, True),
        ({**DSM, "steps": 2}, False),
        ({**DSM, "bnf": True}, False),
        ({**DSM, "sampler": "dpm"}, False),
    ],
)
def test_it_serves_only_dsm_without_bnf(tiny_model, options, used):
    assert resolve(tiny_model(**SECOND_GENERATION).capabilities, ["a"], "a", **options).for_the_annealer == used


@pytest.mark.parametrize("seed", range(8))
def test_training_states_are_those_that_the_sampler_reaches(seed):
    """Three kinds of value stand for the source, the widening and the noise."""
    rng, schedule = np.random.default_rng(seed), GeometricSchedule()
    start, steps, temperature = int(rng.integers(1, 12)), int(rng.integers(1, 12)), rng.uniform(0.3, 1)
    done = int(rng.integers(1, 5 * steps))

    def reached(x, widened, temperature):
        def exact(x, level):
            return (x - widened * widening(torch.tensor(schedule.noise(level)))) / schedule.noise(level)

        generator = torch.Generator().manual_seed(seed)
        return list(annealed_langevin(exact, x, schedule, start, 1e-5, steps, temperature, generator))[done - 1]

    expected = moment(start, steps, temperature, done)
    assert expected.sigma == schedule.noise(start + done // steps)
    assert reached(torch.ones(1), 0, 0).item() == pytest.approx(expected.source, rel=1e-3)
    assert reached(torch.zeros(1), 1, 0).item() == pytest.approx(expected.widened, rel=1e-3)
    assert reached(torch.zeros(8000), 0, temperature).std().item() == pytest.approx(expected.noise, rel=0.03)
