"""oneDNN is shown few shapes, and the results are those of the plain layers."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from helpers import RATE
from voicegrad_hub import cli
from voicegrad_hub.cli.benchmark import memory
from voicegrad_hub.networks.convnext import Stack
from voicegrad_hub.networks.cpu_kernels import _can_pack, accelerate

pytestmark = pytest.mark.skipif(not _can_pack(), reason="this build of PyTorch has no oneDNN")


class Shapes(TorchFunctionMode):
    """Records the shapes for which oneDNN compiles a kernel."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("conv1d", "conv2d", "conv_transpose1d", "_linear_pointwise"):
            self.seen.add((function.__name__, args[0].shape, args[1].shape))
        return function(*args, **(kwargs or {}))


def test_new_lengths_bring_no_new_shapes(model, man):
    def shapes(*lengths):
        with Shapes() as recorder:
            for samples in lengths:
                model.convert((RATE, man[:samples]), "slt")
        return recorder.seen

    known = shapes(21_000)
    assert {name for name, *_ in known} >= {"conv2d", "_linear_pointwise"}
    assert shapes(22_222, 27_001, 30_000) == known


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
