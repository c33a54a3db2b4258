import pytest
import torch

from voicegrad_train.trainer import learner as muon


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
