import atexit
import json
import os
import shutil
import tempfile
from dataclasses import asdict

os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ["npm_config_offline"] = "true"  # noqa: SIM112
if "PYTEST_XDIST_WORKER" in os.environ:  # each worker has one core
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
else:  # the workers share the exports for the Live tab, which take a minute each
    os.environ["HF_ASSETS_CACHE"] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ["HF_ASSETS_CACHE"], ignore_errors=True)

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import settings
from safetensors.torch import save_file

import browsers
from helpers import ALL_STAGES, RATE, ROOT, tiny_architecture
from stand_in_hub import StandInHub
from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.networks.config import FORMAT_VERSION, Config, VoiceEntry
from voicegrad_hub.networks.content import ContentEncoder
from voicegrad_hub.networks.models import build

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

SLOW = (
    "cli/test_live.py cli/test_controls.py cli/test_cli.py cli/test_pipes_and_folders.py demo evaluation export "
    "hub/test_hub.py hub/test_strangers.py audio/test_recordings.py test_docs.py test_gpu.py test_install.py "
    "test_paper_checkpoint.py trainer"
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
        origins = ["trained"] * (len(voices) - added_voices) + ["person"] * added_voices
        entries = tuple(VoiceEntry(id, f"about {id}", origin) for id, origin in zip(voices, origins, strict=True))
        networks = build(config := Config(FORMAT_VERSION, entries, architecture))
        with torch.no_grad():
            for weight in networks.parameters():  # some layers start at zero, and would hide what is behind them
                weight += 0.02 * torch.randn_like(weight)
        networks.voices.weights.normal_(std=0.1)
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


@pytest.fixture
def project(tmp_path, man, woman, tiny_whisper, monkeypatch):
    """Makes a recipe beside a corpus, in the working directory, and returns the arguments that train it."""
    monkeypatch.chdir(tmp_path)
    for folder, wave in (("voices/him", man), ("voices/her", woman), ("others/someone", woman[::-1])):
        (tmp_path / folder).mkdir(parents=True)
        for i, part in enumerate(np.array_split(wave, 3)):
            soundfile.write(tmp_path / folder / f"{i}.wav", part, RATE)

    def write(kinds=ALL_STAGES, steps=4, output="out", top="", extra="", data="", by_kind=(), **shape):
        text = f"save_every = 2\n{top}\n[data]\n{data}\n"
        text += 'voices = "voices"\nbackground = "others"\nviews = 2\nbackground_views = 1\n[model]\n'
        text += "".join(
            f"{key} = {json.dumps(value)}\n" for key, value in asdict(tiny_architecture(tiny_whisper, **shape)).items()
        )
        for kind in kinds:
            text += f'[[stages]]\nname = "{kind}"\nkind = "{kind}"\n'
            text += f"steps = {steps}\nbatch = 4\nframes = 24\nwarmup = 1\n{extra}\n{dict(by_kind).get(kind, '')}\n"
            text += "crops = 1\n" * (kind == "encoder")
        (tmp_path / "recipe.toml").write_text(text)
        return ["fit", "recipe.toml", "--output", output, "--cache", "cache"]

    return write
