"""oneDNN is shown few shapes, and the results are those of the plain layers."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from helpers import RATE
from voicegrad_hub import VoiceGrad, cli
from voicegrad_hub.cli.benchmark import memory
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.cpu import _can_pack, accelerate
from voicegrad_hub.networks.layers import Stack
from voicegrad_hub.networks.unet import UNet

pytestmark = pytest.mark.skipif(not _can_pack(), reason="this build of PyTorch has no oneDNN")


class Shapes(TorchFunctionMode):
    """Records the shapes for which oneDNN compiles a kernel, and whether any weight is normalised."""

    def __init__(self):
        super().__init__()
        self.seen, self.normalised = set(), False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.normalised |= function.__name__ == "_weight_norm"
        if function.__name__ in ("conv1d", "conv2d", "conv_transpose1d", "_linear_pointwise"):
            self.seen.add((function.__name__, args[0].shape, args[1].shape))
        elif function.__name__ == "qlinear_pointwise":
            self.seen.add((function.__name__, args[0].shape, args[3].shape))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("bfloat16", [True, False], ids=["this processor", "without bfloat16"])
def test_new_lengths_bring_no_new_shapes(man, monkeypatch, bfloat16):
    if not bfloat16:
        monkeypatch.setattr("voicegrad_hub.networks.cpu.has_bfloat16", lambda device: False)
    model = VoiceGrad.from_pretrained()

    def shapes(*lengths):
        with Shapes() as recorder:
            for samples in lengths:
                model.convert((RATE, man[:samples]), "slt")
        return recorder.seen

    shapes(21_000)  # the first conversion also tries the operators out
    known = shapes(21_000)
    assert {name for name, *_ in known} >= {"conv2d", "_linear_pointwise"}
    assert shapes(21_400, 22_222, 23_001) == known


@pytest.mark.parametrize("frames", [1, 8, 63, 64, 65, 300])
@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Conv1d(8, 4, 3, 1, 1),
        lambda: nn.Conv1d(8, 4, 3, 2, 1),
        lambda: nn.ConvTranspose1d(8, 4, 8, 2, 3),
        lambda: Stack(8, 2, 7),
        lambda: nn.Sequential(nn.Linear(8, 512), nn.Linear(512, 512), nn.Linear(512, 3)),
    ],
)
def test_padding_changes_no_result(make, frames):
    torch.manual_seed(0)
    plain, x = nn.Sequential(make()), torch.randn(2, frames, 8)
    x = x.mT if isinstance(plain[0], nn.Conv1d | nn.ConvTranspose1d) else x
    with torch.inference_mode():
        torch.testing.assert_close(accelerate(plain, "float32")(x), plain(x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("frames", [1, 2, 65, 300])
def test_whispers_convolutions_give_the_same_as_linear_layers(frames):
    torch.manual_seed(0)
    plain, mel = ContentEncoder(64, 1), torch.randn(2, frames, 80)
    nn.init.normal_(plain.embed_positions["weight"])
    with torch.inference_mode():
        torch.testing.assert_close(*(next(each.depths(mel)) for each in (accelerate(plain, "float32"), plain)))


@pytest.mark.parametrize("frames", [1, 6, 65, 300])
def test_the_unet_normalises_its_weights_once_and_gives_the_same(frames):
    torch.manual_seed(0)
    plain = UNet(20, 12, 16)
    given = torch.randn(1, frames, 80), torch.tensor([7]), torch.randn(1, 32), torch.randn(1, frames, 12)
    fast = accelerate(plain, "auto")
    with torch.inference_mode():
        with Shapes() as recorder:
            result = fast(*given)
        assert not recorder.normalised
        with recorder:
            torch.testing.assert_close(result, plain(*given), atol=1e-4, rtol=1e-4)
        assert recorder.normalised


def test_the_benchmark_reports_memory_over_many_lengths(monkeypatch, capsys):
    given = []

    def here(work, model, precision, lengths):
        given.extend(lengths)
        return work(model, precision, lengths)

    for name, value in {"_LENGTHS": 10, "_LONGEST": 1, "in_new_process": here}.items():
        monkeypatch.setattr(memory, name, value)
    assert cli.main(["benchmark", "--lengths"]) == 0
    report = capsys.readouterr().out
    assert "the longest" in report and "10 more" in report
    assert len(set(given)) == 11 and np.argmax(given) == 0
