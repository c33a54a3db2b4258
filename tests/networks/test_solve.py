"""The solve that makes a voice."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from voicegrad_hub.audio.mel import liftered
from voicegrad_hub.networks.acoustic import RIDGE, Examples
from voicegrad_hub.networks.pitch import Pitch
from voicegrad_hub.networks.solve import Frames, regression, solve
from voicegrad_train.objectives.acoustic import dual_solve


@given(st.integers(1, 80), st.floats(0.01, 10))
def test_it_is_weighted_ridge_regression(frames, ridge):
    torch.manual_seed(0)
    x, y, weight = (torch.rand(1, frames, width) for width in (5, 3, 1))
    weights = regression(x[0], weight[0], ridge)(y[0]).requires_grad_()
    loudness = weights.mean(-1, keepdim=True).expand_as(weights)  # its λ is ten times the rest's
    ((weight * (x @ weights - y).square()).sum() + ridge * (weights.square() + 9 * loudness.square()).sum()).backward()
    assert weights.grad.abs().max() < 1e-3
    torch.testing.assert_close(dual_solve(x, y, weight, ridge)[0].diff(), weights.diff(), atol=2e-3, rtol=0)


def test_widening_gives_back_the_spread_that_a_fit_loses():
    torch.manual_seed(0)
    x = torch.randn(1, 4000, 200)
    mel = x @ torch.randn(200, 80) / 200**0.5 + 0.5 * torch.randn(1, 4000, 80)
    frames = Frames(x, mel, mel, torch.ones(1, 4000, 1))
    whole, fitted = solve([frames], 1), regression(x[0], frames.weight[0], 1)
    cut = [Frames(*(part[:, at] for part in frames)) for at in (slice(7), slice(7, None))]
    torch.testing.assert_close(solve(cut, 1), whole)
    real, plain, widened = (liftered(each, range(25, 80)).std() for each in (mel, x @ fitted(mel[0]), x @ whole))
    assert plain < 0.92 * real and 0.98 * real < widened < 1.02 * real


@torch.no_grad()
def test_a_voice_is_found_again_from_its_own_speech(tiny_model):
    networks = tiny_model()._networks
    acoustic, voice = networks.acoustic, networks.voices.all.rows([0])
    content, pitch = torch.randn(1, 3000, 64), Pitch(torch.full((1, 3000), 120.0), torch.ones(1, 3000))
    voice.weights[..., 80:] = 0
    mel = acoustic(voice, acoustic.inlets(content), pitch).mel
    frames = acoustic.frames(voice.code, Examples(content, mel, pitch, torch.ones(1, 3000, 1)))
    weights = regression(frames.features[0], frames.weight[0], RIDGE)(frames.errors[0])
    found, unheard = voice._replace(weights=weights[None]), acoustic.inlets(content.flip(-1))
    ours, theirs, anyone = (
        acoustic(each, unheard, pitch).mel for each in (found, voice, voice._replace(weights=0 * voice.weights))
    )
    assert (ours - theirs).abs().mean() < 0.05 * (anyone - theirs).abs().mean()
