"""The solve that makes a voice."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from voicegrad_hub.audio.mel import liftered
from voicegrad_hub.networks.acoustic import RIDGE, Examples
from voicegrad_hub.networks.pitch import Pitch
from voicegrad_hub.networks.solve import Frames, solve
from voicegrad_train.objectives.acoustic import dual_solve


@given(st.lists(st.integers(1, 20), min_size=1, max_size=4), st.floats(0.01, 10))
def test_it_is_weighted_ridge_regression_however_the_frames_are_cut(sizes, ridge):
    torch.manual_seed(0)
    x, y, weight = (torch.rand(1, sum(sizes), width) for width in (5, 3, 1))
    parts = [Frames(*part) for part in zip(*(each.split(sizes, 1) for each in (x, y, y, weight)), strict=True)]
    weights = solve(parts, ridge, widened=False).requires_grad_()
    loudness = weights.mean(-1, keepdim=True).expand_as(weights)  # its λ is ten times the rest's
    ((weight * (x @ weights - y).square()).sum() + ridge * (weights.square() + 9 * loudness.square()).sum()).backward()
    assert weights.grad.abs().max() < 1e-3
    torch.testing.assert_close(dual_solve(x, y, weight, ridge)[0].diff(), weights.diff(), atol=2e-3, rtol=0)


def test_widening_gives_back_the_spread_that_a_fit_loses():
    torch.manual_seed(0)
    x = torch.randn(1, 4000, 200)
    mel = x @ torch.randn(200, 80) / 200**0.5 + 0.5 * torch.randn(1, 4000, 80)
    frames = [Frames(x, mel, mel, torch.ones(1, 4000, 1))]
    real, plain, widened = (
        liftered(each, range(25, 80)).std() for each in (mel, x @ solve(frames, 1, False), x @ solve(frames, 1))
    )
    assert plain < 0.92 * real and 0.98 * real < widened < 1.02 * real


@torch.no_grad()
def test_a_voice_is_found_again_from_its_own_speech(tiny_model):
    networks = tiny_model()._networks
    acoustic, voice = networks.acoustic, networks.voices.all.rows([0])
    content, pitch = torch.randn(1, 3000, 64), Pitch(torch.full((1, 3000), 120.0), torch.ones(1, 3000))
    voice.weights[..., 80:] = 0
    mel = acoustic(voice, acoustic.inlets(content), pitch).mel
    frames = acoustic.frames(voice.code, Examples(content, mel, pitch, torch.ones(1, 3000, 1)))
    found, unheard = voice._replace(weights=solve([frames], RIDGE, False)[None]), acoustic.inlets(content.flip(-1))
    ours, theirs, anyone = (
        acoustic(each, unheard, pitch).mel for each in (found, voice, voice._replace(weights=0 * voice.weights))
    )
    assert (ours - theirs).abs().mean() < 0.05 * (anyone - theirs).abs().mean()
