"""The quicker convolution that the U-Net is trained with."""

import pytest
import torch

from voicegrad_hub.networks.unet import UNet
from voicegrad_train.objectives.winograd import convolve


@pytest.mark.parametrize("frames", [3, 22, 64, 128, 200])
def test_the_unet_gets_the_plain_convolutions_output_and_gradients(frames):
    torch.manual_seed(frames)
    unet = UNet(20, 6, 12)
    for layer in unet.layers:
        torch.nn.init.normal_(layer.bias)
    given = torch.randn(3, frames, 80), torch.tensor([1, 7, 20]), torch.rand(3, 32), torch.randn(3, frames, 6)
    plain, quick = (
        [y, *torch.autograd.grad(y.square().sum(), unet.parameters())] for y in (unet(*given), unet(*given, convolve))
    )
    assert not torch.equal(plain[0], quick[0])
    assert all((ours - theirs).norm() < 2e-3 * theirs.norm() for ours, theirs in zip(quick, plain, strict=True))
