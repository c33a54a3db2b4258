"""The schedules, samplers and losses against the paper's formulas."""

import math

import numpy as np
import pytest
import torch

from voicegrad_hub import CosineSchedule, GeometricSchedule
from voicegrad_hub.networks.acoustic import Prediction
from voicegrad_hub.networks.config import Architecture
from voicegrad_hub.networks.denoiser import Denoiser
from voicegrad_hub.sampling.samplers import annealed_langevin, few_step, reverse_diffusion
from voicegrad_train.objectives.score import paper_loss

MEAN, VARIANCE = 0.8, 0.25
DSM, DPM = GeometricSchedule(), CosineSchedule()

# The paper's schedules, worked out here without the package.
SIGMA = np.geomspace(1.2, 0.01, 21)
_F = np.cos((np.arange(21) / 20 + 0.008) / 1.008 * np.pi / 2) ** 2
BETA = np.minimum(1 - _F[1:] / _F[:-1], 0.999)
ALPHA_BAR = np.cumprod(1 - BETA)


def exact_score(schedule):
    def epsilon(x, level):
        signal, noise = schedule.signal(level), schedule.noise(level)
        return noise * (x - signal * MEAN) / (signal**2 * VARIANCE + noise**2)

    return epsilon


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def normal(size=100_000, seed=1):
    return torch.randn(size, generator=seeded(seed), dtype=torch.float64)


def last(states):
    for state in states:  # noqa: B007
        pass
    return state


def test_the_dsm_schedule_has_the_papers_constants():
    sigmas = [DSM.noise(level) for level in range(1, DSM.levels + 1)]
    assert sigmas == pytest.approx(SIGMA)
    assert sigmas[1] / sigmas[0] == pytest.approx(0.787, abs=5e-4)


def test_the_dpm_schedule_has_the_papers_constants():
    levels = range(1, DPM.levels + 1)
    assert [DPM.beta(level) for level in levels] == pytest.approx(BETA)
    assert [DPM.signal(level) ** 2 for level in levels] == pytest.approx(ALPHA_BAR)
    assert [DPM.signal(level) ** 2 for level in levels[:-1]] == pytest.approx(_F[1:-1] / _F[0])
    assert DPM.beta(20) == 0.999


def test_the_defaults_take_the_papers_576_and_11_iterations():
    x = torch.zeros(1)
    assert len(list(annealed_langevin(exact_score(DSM), x, DSM))) == 576
    assert len(list(reverse_diffusion(exact_score(DPM), x, DPM))) == 11


@pytest.mark.parametrize("temperature", [1, 0.5])
def test_one_langevin_step(temperature):
    x, z = normal(5), normal(5, seed=0)
    step = next(
        annealed_langevin(lambda x, level: level * x.sin(), x, DSM, temperature=temperature, generator=seeded())
    )
    gamma = 1e-5 * SIGMA[3] ** 2 / 0.01**2
    assert step.numpy() == pytest.approx(
        (x - gamma / SIGMA[3] * 4 * x.sin() + temperature * (2 * gamma) ** 0.5 * z).numpy()
    )


@pytest.mark.parametrize(
    ("options", "nu"),
    [
        ({}, BETA[10] ** 0.5),
        ({"temperature": 0.5}, 0.5 * BETA[10] ** 0.5),
        ({"variance": "posterior"}, (BETA[10] * (1 - ALPHA_BAR[9]) / (1 - ALPHA_BAR[10])) ** 0.5),
    ],
)
def test_one_reverse_diffusion_step(options, nu):
    x, z, alpha = normal(5), normal(5, seed=0), 1 - BETA[10]
    step = next(reverse_diffusion(lambda x, level: level * x.sin(), x, DPM, generator=seeded(), **options))
    expected = (x - (1 - alpha) / (1 - ALPHA_BAR[10]) ** 0.5 * 11 * x.sin()) / alpha**0.5 + nu * z
    assert step.numpy() == pytest.approx(expected.numpy())


def test_langevin_dynamics_reaches_a_gaussian():
    start = -1 + 0.1 * normal(20_000)
    mean, variance = -1, 0.01  # what these very steps do to a Gaussian
    for sigma in SIGMA[3:].repeat(32):
        gamma = 0.1 * sigma**2
        kept = 1 - gamma / (VARIANCE + sigma**2)
        mean, variance = MEAN + kept * (mean - MEAN), kept**2 * variance + 2 * gamma
    x = last(annealed_langevin(exact_score(DSM), start, DSM, generator=seeded()))
    assert (x.mean(), x.var()) == pytest.approx((mean, variance), abs=0.012)
    x = last(annealed_langevin(exact_score(DSM), start, DSM, steps=400, generator=seeded()))
    assert (x.mean(), x.var()) == pytest.approx((MEAN, VARIANCE), abs=0.012)


def test_reverse_diffusion_reaches_a_gaussian():
    mean, variance = 0, 1
    for beta, alpha_bar in zip(BETA[::-1], ALPHA_BAR[::-1], strict=True):
        pull = beta / (alpha_bar * VARIANCE + 1 - alpha_bar)
        mean = (mean - pull * (mean - alpha_bar**0.5 * MEAN)) / (1 - beta) ** 0.5
        variance = (1 - pull) ** 2 * variance / (1 - beta) + beta
    x = last(reverse_diffusion(exact_score(DPM), normal(), DPM, 20, generator=seeded()))
    assert (x.mean(), x.var()) == pytest.approx((mean, variance), abs=0.005)
    fine = CosineSchedule(400)
    x = last(reverse_diffusion(exact_score(fine), normal(), fine, 400, generator=seeded()))
    assert (x.mean(), x.var()) == pytest.approx((MEAN, VARIANCE), abs=0.005)


def test_the_fast_sampler_reaches_the_mean_in_one_step_and_the_variance_in_many():
    source, variances = normal() - 3, []
    for schedule, steps in ((DPM, 1), (DPM, 4), (DPM, 20), (CosineSchedule(400), 400)):
        x = last(few_step(exact_score(schedule), source, schedule, schedule.levels, steps, 1.0, seeded()))
        assert x.mean() == pytest.approx(MEAN, abs=0.01)
        variances.append(float(x.var()))
    assert variances == sorted(variances)
    assert (variances[0], variances[-1]) == pytest.approx((0, VARIANCE), abs=0.005)


@pytest.mark.parametrize(
    ("schedule", "signal", "noise"), [(DSM, np.ones(21), SIGMA), (DPM, ALPHA_BAR**0.5, (1 - ALPHA_BAR) ** 0.5)]
)
def test_the_papers_losses(schedule, signal, noise):
    clean, epsilon, levels = normal(24).view(2, 3, 4), normal(24, seed=2).view(2, 3, 4), [3, 17]
    loss = paper_loss(lambda x, _, size: x.tanh() * size, clean, [(schedule, level) for level in levels], epsilon)
    errors = [
        np.abs(np.tanh(signal[level - 1] * x0 + noise[level - 1] * e) * noise[level - 1] - e)
        for x0, e, level in zip(clean.numpy(), epsilon.numpy(), levels, strict=True)
    ]
    assert float(loss) == pytest.approx(np.mean(errors))


@pytest.mark.parametrize("sigma", [0.005, 0.3, 2, 400])
def test_an_untrained_denoiser_is_the_exact_score_of_a_gaussian_on_either_schedule(sigma):
    denoiser, (noisy, centre) = Denoiser(Architecture(width=8)), (normal(160, i).view(1, 2, 80).float() for i in (0, 1))
    context = denoiser.with_content(Prediction(torch.zeros(1, 2, 8), centre, None))
    for signal in (1, 1 / math.hypot(1, sigma)):
        factors = torch.tensor([signal, signal * sigma]).view(2, 1, 1, 1)
        epsilon = denoiser(signal * noisy, *factors, context, torch.zeros(1, 96))
        torch.testing.assert_close(epsilon, sigma * (noisy - centre) / (0.35**2 + sigma**2))
