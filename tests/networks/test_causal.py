"""The causal layers, and the stream's resampler."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from voicegrad_hub.audio.mel import HOP, band_edges
from voicegrad_hub.audio.resampling import Resampler
from voicegrad_hub.networks import cpu
from voicegrad_hub.networks.layers import CausalStack, Stack
from voicegrad_hub.networks.streaming_decoder import FormantBypass, in_the_voices_throat
from voicegrad_hub.networks.streaming_encoder import running_level, sound


@given(st.lists(st.integers(1, 12), min_size=2, max_size=6), st.integers(1, 4), st.integers(0, 3))
@torch.no_grad()
def test_a_stack_gives_the_same_in_pieces_as_whole(sizes, blocks, lookahead):
    torch.manual_seed(0)
    stack, x, memory = CausalStack(8, blocks, 7, lookahead), torch.randn(2, sum(sizes), 8), {}
    styles = torch.randn(2, blocks * 16)
    pieces = [stack(piece, memory, styles) for piece in x.split(sizes, dim=1)]
    torch.testing.assert_close(torch.cat(pieces, dim=1), stack(x, {}, styles), atol=1e-4, rtol=1e-4)


@torch.no_grad()
def test_a_twin_that_may_look_as_far_ahead_says_the_same_later():
    offline, twin, x = Stack(8, 2, 5), CausalStack(8, 2, 5, 4), torch.randn(1, 30, 8)
    twin.imitate(offline)
    torch.testing.assert_close(twin(x, {})[:, 10:], offline(x)[:, 6:-4], atol=1e-4, rtol=1e-4)


def test_the_encoders_features_depend_on_neither_gain_nor_pieces(man):
    wave, memory = torch.from_numpy(man[: 200 * HOP])[None] + 1e-4 * torch.randn(200 * HOP), {}
    pieces = [sound(piece, memory) for piece in (0.003 * wave).split(2 * HOP, dim=1)]
    for ours, whole in zip(zip(*pieces, strict=True), sound(wave, {}), strict=True):
        torch.testing.assert_close(torch.cat(ours, dim=1), whole, atol=0.01, rtol=0)
    assert float(running_level(memory)) == pytest.approx(0.003 * man.std(), rel=0.4)


@torch.no_grad()
def test_the_bypass_lends_what_moves_and_not_what_stays():
    ripple, mel = torch.cos(torch.pi * 6 * (torch.arange(80) + 0.5) / 80), torch.full((1, 60, 80), -2.0)
    source = mel + 0.5 * ripple + 0.7
    source[:, 50] += ripple
    lent = (FormantBypass(8)(mel, source, torch.zeros(1, 60, 8), {}) - mel)[0] @ ripple / 40
    assert lent[30:50].abs().max() < 1e-4 and lent[50] == pytest.approx(0.32, abs=0.01)


def test_a_higher_voice_has_higher_formants():
    source = torch.full((2, 1, 80), -3.0).index_fill(-1, torch.tensor([40]), 0)
    peaks = band_edges()[1:-1][in_the_voices_throat(source, torch.tensor([1.0, 2.0])).argmax(-1)[:, 0].numpy()]
    assert peaks == pytest.approx(band_edges()[41] * np.array([1, 2**0.3]), rel=0.02)


@given(st.integers(8000, 96_000), st.sampled_from([16_000, 48_000]), st.booleans())
def test_the_resampler_keeps_a_tone_and_its_timing(other, ours, inwards):
    rate, new_rate = (other, ours) if inwards else (ours, other)
    resampler, made = Resampler(rate, new_rate), []
    for block in np.array_split(np.sin(2 * np.pi * 2900 * np.arange(rate // 10) / rate).astype(np.float32), 7):
        resampler.give(block)
        made.append(resampler.take(resampler.ready))
    made = np.concatenate(made)
    assert len(made) == pytest.approx((0.1 - resampler.delay) * new_rate, abs=new_rate / rate + 1)
    assert np.abs(made - np.sin(2 * np.pi * 2900 * np.arange(len(made)) / new_rate))[300:].max() < 0.005


def test_the_resampler_lets_nothing_fold_down():
    resampler = Resampler(48_000, 16_000)
    resampler.give(np.sin(2 * np.pi * 8400 * np.arange(4800) / 48_000).astype(np.float32))
    assert np.abs(resampler.take(resampler.ready)[100:]).max() < 1e-3


@pytest.mark.parametrize("halved", [True, False])
@pytest.mark.parametrize(("frames", "lookahead", "voiced"), [(1, 0, False), (2, 2, True), (4, 3, True)])
@torch.inference_mode()
def test_a_copy_for_steps_gives_what_was_trained(monkeypatch, halved, frames, lookahead, voiced):
    if not halved:
        monkeypatch.setattr(cpu, "_works", lambda faster, tolerance: False)
    torch.manual_seed(0)
    parts = torch.nn.ModuleList([torch.nn.Linear(5, 8), CausalStack(8, 3, 7, lookahead)]).half().float()
    (inlet, stack), x, memory = cpu.for_steps(parts), torch.randn(1, 16, 5), {}
    voice = (torch.randn(1, 48),) if voiced else ()
    steps = [stack(inlet(piece), memory, *voice) for piece in x.split(frames, dim=1)]
    slack = 2e-3 if halved else 1e-4  # its GELU is the approximation by tanh
    torch.testing.assert_close(torch.cat(steps, dim=1), parts[1](parts[0](x), {}, *voice), atol=slack, rtol=1e-4)
