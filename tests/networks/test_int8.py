"""The path of processors without bfloat16, which these tests take on any x86 processor."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from helpers import RATE, TEXT, cer
from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.networks import cpu
from voicegrad_hub.networks.cpu import Int8Linear, has_int8, in_int8
from voicegrad_hub.networks.layers import GeluLinear, NormedLinear

pytestmark = pytest.mark.skipif(not torch.cpu._is_avx2_supported(), reason="this processor has no AVX2")


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.sampled_from([nn.Linear, NormedLinear, GeluLinear]), st.integers(1, 70), st.integers(8, 200), st.floats(-3, 3)
)
def test_a_layer_is_within_a_few_percent_at_any_size_and_level(kind, rows, width, decades):
    torch.manual_seed(0)
    layer, x = kind(width, 64), torch.randn(2, rows, width) * 10**decades
    with torch.inference_mode():
        assert (in_int8(layer)(x) - layer(x)).norm() < 0.03 * layer(x).norm()


def test_one_huge_row_costs_the_others_nothing():
    torch.manual_seed(0)
    layer, x = in_int8(nn.Linear(64, 8, bias=False)), torch.randn(5, 64)
    assert torch.equal(layer(torch.cat([x, 1e4 * x[:1]]))[:5], layer(x))


@pytest.mark.parametrize("kind", [nn.Linear, GeluLinear])
@pytest.mark.parametrize("value", [0.0, 1.0, -1.0])
def test_the_largest_products_do_not_overflow_and_zeros_do_not_divide(kind, value):
    layer, x = kind(512, 8).requires_grad_(False), torch.full((3, 512), value)
    layer.weight[:] = torch.tensor([0, 1, -1, 0.5] * 2)[:, None]
    torch.testing.assert_close(in_int8(layer)(x), layer(x), atol=1e-3, rtol=1e-4)


@pytest.mark.shipped
def test_a_conversion_keeps_its_words_and_float32_stays_float32(man, monkeypatch):
    monkeypatch.setattr(cpu, "has_bfloat16", lambda device: False)
    assert has_int8()
    narrow, plain = (VoiceGrad.from_pretrained(precision=precision) for precision in cpu.PRECISIONS)
    for model in (narrow, plain):
        for part in (model._engine().encoder(), model._engine().networks.acoustic, model._engine().networks.vocoder):
            assert any(isinstance(layer, Int8Linear) for layer in part.modules()) == (model is narrow)
    result = narrow.convert((RATE, man), "slt", seed=0)
    assert np.abs(result.mel - plain.convert((RATE, man), "slt").mel).mean() < 0.03
    assert np.array_equal(result.audio, narrow.convert((RATE, man), "slt", seed=0).audio)
    assert cer(narrow.convert((RATE, man), narrow.learn_voice(examples.WOMAN)).audio, TEXT["man"]) < 6
