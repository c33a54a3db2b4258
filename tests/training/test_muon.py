import pytest
import torch

from voicegrad_train.training import muon


def trained(shape, bfloat16, monkeypatch):
    monkeypatch.setattr(muon, "has_bfloat16", lambda device: bfloat16)
    torch.manual_seed(0)
    start = torch.randn(shape)
    weight = torch.nn.Parameter(start.clone())
    optimiser = muon.muon([weight], 0.01, 0.1, 0.9)
    for _ in range(3):
        weight.grad = torch.randn(shape)
        optimiser.step()
    return type(optimiser), weight.detach() - start, optimiser.state_dict()["state"]


@pytest.mark.parametrize("shape", [(16, 48), (48, 16)])
def test_without_bfloat16_muon_takes_pytorchs_steps_in_float32(shape, monkeypatch):
    (our_kind, ours, our_state), (their_kind, theirs, their_state) = (
        trained(shape, bfloat16, monkeypatch) for bfloat16 in (False, True)
    )
    assert (our_kind, their_kind) == (muon.Float32Muon, torch.optim.Muon)
    assert (ours - theirs).norm() < 0.03 * theirs.norm()
    torch.testing.assert_close(our_state, their_state)


@pytest.mark.parametrize("bfloat16", [False, True])
def test_each_half_of_a_convolutions_filters_takes_a_matrixs_step(bfloat16, monkeypatch):
    monkeypatch.setattr(muon, "has_bfloat16", lambda device: bfloat16)
    gradient = torch.randn(16, 16, 3, generator=torch.Generator().manual_seed(0))
    filters, *halves = (torch.nn.Parameter(torch.zeros(shape)) for shape in [(16, 16, 3), (8, 48), (8, 48)])
    filters.grad, halves[0].grad, halves[1].grad = gradient, *gradient.flatten(1).chunk(2)
    for weights in ([filters], halves):
        muon.muon(weights, 0.01, 0.1, 0.9).step()
    assert (filters.flatten(1) - torch.cat(halves)).norm() < 0.05 * filters.norm()


def test_a_gradient_of_one_direction_stays_in_it():
    direction = torch.outer(torch.linspace(-1, 1, 64), torch.linspace(1, 2, 512))
    weight = torch.nn.Parameter(torch.zeros_like(direction))
    weight.grad = -direction
    muon.Float32Muon([weight], 0.01, 0, 0.9).step()
    assert torch.cosine_similarity(weight.flatten(), direction.flatten(), dim=0) > 0.999
