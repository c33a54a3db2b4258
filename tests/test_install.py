"""The three ways of installing, in one new environment outside the checkout. The Space, which adds Gradio, is last."""

import os
import shutil
import subprocess
import sys
import tomllib
import urllib.request
import venv
import zipfile

import pytest
import soundfile
import torch
from gradio_client import Client, handle_file
from huggingface_hub import SpaceCard

from helpers import ROOT, TEXT, cer, serving
from voicegrad_hub import examples
from voicegrad_hub.audio.reading import read


def run(*command, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, symlinks=True)
    return folder / "bin"


@pytest.fixture
def install(environment, tmp_path):
    pip = [sys.executable, "-m", "pip", "--python", environment / "python"]
    (tmp_path / "pin.txt").write_text(f"torch=={torch.__version__.split('+')[0]}")
    yield lambda *what: run(*pip, "install", "--no-compile", "-c", "pin.txt", *what, cwd=tmp_path)
    run(*pip, "uninstall", "--yes", "voicegrad-hub", cwd=tmp_path)


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository of the working tree, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("clone")
    listing = subprocess.check_output(
        ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], cwd=ROOT, text=True
    )
    for name in listing.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "test"],
    ):
        run("git", *command, cwd=folder)
    return folder


def converts(environment, folder):
    run(environment / "voicegrad", "convert", examples.MAN, "--speaker=slt", "--output=out.wav", cwd=folder)
    assert cer(read(folder / "out.wav"), TEXT["man"]) < 6


def test_a_wheel(environment, install, clone, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, clone, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert sum(name.endswith(".safetensors") for name in zipfile.ZipFile(wheel).namelist()) == 1  # not the paper's
    install(wheel)
    converts(environment, tmp_path)
    code = """
from voicegrad_hub import VoiceGrad
from voicegrad_hub.hub import space
VoiceGrad.from_pretrained().save_pretrained("saved")
assert all(file.exists() for name, file in space._files("me/voices").items() if name != "README.md")
from pathlib import Path
from voicegrad_train.recipe import find_recipe, read_recipe
assert read_recipe(find_recipe(Path("paper-dsm-bnf"))).model["schedule"] == "dsm"
"""
    run(environment / "python", "-c", code, cwd=tmp_path)


def test_from_git(environment, install, clone, tmp_path):
    install(f"git+{clone.as_uri()}")
    converts(environment, tmp_path)


def test_a_pushed_space(environment, install, hub, model, tmp_path):
    model.convert(examples.GREETING, "slt")
    hub.share_whisper()
    assert hub.voicegrad("push", "me/voices").returncode == 0
    assert hub.voicegrad("push-space", "me/demo", "--model", "me/voices").returncode == 0
    space, folder = hub.repos["space", "me/demo"], tmp_path / "space"
    (tmp_path / "requirements.txt").write_bytes(space.files["requirements.txt"])
    gradio = SpaceCard(space.files["README.md"].decode()).data.sdk_version
    install("-r", "requirements.txt", f"gradio=={gradio}")  # as on the Hub, before the other files are there
    for name, content in space.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    variables = {**hub.environment, **space.variables, "HF_ASSETS_CACHE": str(tmp_path / "empty")}
    with serving([environment / "python", "app.py"], variables, folder) as url:
        result = Client(url, verbose=False, download_files=tmp_path).predict(
            handle_file(examples.MAN), "slt", api_name="/convert"
        )
        with urllib.request.urlopen(f"{url}/voicegrad/live/stream.onnx") as graph:  # at once, since it came ready
            assert graph.read() == space.files["live/stream.onnx"]
    assert cer(soundfile.read(result[0], dtype="float32")[0], TEXT["man"]) < 6


def test_a_space_installs_what_the_package_does():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = [line for line in (ROOT / "requirements.txt").read_text().splitlines() if not line.startswith("#")]
    assert lines == project["dependencies"] + project["optional-dependencies"]["demo"][1:]  # the Hub adds Gradio
