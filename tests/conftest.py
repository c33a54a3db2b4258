import atexit
import os
import shutil
import tempfile

os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["npm_config_offline"] = "true"  # noqa: SIM112
if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has one core
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
else:  # the workers share the exports for the Live tab, which take a minute each
    os.environ["HF_ASSETS_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["HF_ASSETS_CACHE"], ignore_errors=True)

import pytest
import torch
from hypothesis import settings
from safetensors.torch import save_file

import browsers
from helpers import ROOT, tiny_architecture
from stand_in_hub import StandInHub
from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.networks.bundle import Networks
from voicegrad_hub.networks.config import FORMAT_VERSION, Config, Voice
from voicegrad_hub.networks.content import ContentEncoder

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

SLOW = (
    "cli/live cli/test_cli.py cli/test_pipes_and_folders.py demo evaluation export hub/test_hub.py "
    "hub/test_strangers.py audio/reading/test_recordings.py test_docs.py test_gpu.py test_install.py "
    "test_paper_checkpoint.py training"
).split()


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if "model" in item.fixturenames:
            item.add_marker("shipped")
        if any(item.path.is_relative_to(ROOT / "tests" / name) for name in SLOW):
            item.add_marker("slow")


@pytest.fixture(scope="session")
def model():
    """The shipped weights."""
    return VoiceGrad.from_pretrained()


@pytest.fixture(scope="session")
def man():
    return read(examples.MAN)


@pytest.fixture(scope="session")
def woman():
    return read(examples.WOMAN)


@pytest.fixture(scope="session")
def tiny_whisper(tmp_path_factory):
    """A folder with a random encoder in Whisper's format."""
    folder = tmp_path_factory.mktemp("whisper")
    torch.manual_seed(0)
    encoder = ContentEncoder(64, 1)
    torch.nn.init.normal_(encoder.embed_positions["weight"], std=0.01)
    save_file({f"model.encoder.{name}": w for name, w in encoder.state_dict().items()}, folder / "model.safetensors")
    return folder


@pytest.fixture(scope="session")
def tiny_model(tiny_whisper):
    """Makes small models with random weights."""

    def make(voices=("a", "b"), added_voices=0, **shape):
        torch.manual_seed(0)
        architecture = tiny_architecture(tiny_whisper, **shape)
        config = Config(
            FORMAT_VERSION, tuple(Voice(id, f"about {id}") for id in voices), architecture, 2, 1, added_voices
        )
        networks = Networks(config)
        with torch.no_grad():
            for weight in networks.parameters():  # some layers start at zero, and would hide what is behind them
                weight += 0.02 * torch.randn_like(weight)
        networks.statistics.mean -= 2.5
        return VoiceGrad(config, networks.eval())

    return make


@pytest.fixture
def hub(tmp_path):
    with StandInHub(tmp_path / "hub-home") as running:
        yield running


@pytest.fixture(scope="module")
def browser(tmp_path_factory, woman):
    with browsers.chromium(tmp_path_factory.mktemp("microphone"), woman) as running:
        yield running
