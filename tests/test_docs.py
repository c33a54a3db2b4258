"""The documentation's examples work."""

import os
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import soundfile

from films import film
from helpers import RATE, ROOT, blocks, commands, encode, resampled, serving
from voicegrad_hub import cli, examples
from voicegrad_hub.audio.reading import read
from voicegrad_train import cli as train
from voicegrad_train.recipe import read_recipe


@pytest.fixture
def home(tmp_path, monkeypatch, man, woman, model):
    """The working directory, with the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    Path("checkpoints").symlink_to(ROOT / "checkpoints")
    film(tmp_path / "talk.mp4", resampled(np.r_[man[: 3 * RATE], woman[: 3 * RATE]], 48_000)[:, None])
    encode("me.m4a", man[: 2 * RATE], "ipod", "aac")
    encode("friend.m4a", woman, "ipod", "aac")
    for folder, wave in (("interviews", man[:RATE]), ("my-recordings", np.tile(woman, 8))):
        os.mkdir(folder)
        soundfile.write(f"{folder}/one.wav", wave, RATE)
    return tmp_path


@pytest.mark.parametrize("page", ["README", "docs/convert", "docs/live", "docs/voices", "docs/videos-and-people"])
def test_the_python_runs(home, page):
    for code in blocks(f"{page}.md", "python"):
        exec(code, {})
    assert soundfile.info("out.wav").duration > 1


@pytest.mark.parametrize(
    "page", ["README", *"docs/convert docs/voices docs/videos-and-people docs/research docs/train".split()]
)
def test_the_first_commands_write_what_they_name(home, page):
    for words in commands(f"{page}.md", 2 * (page == "README")):
        output = Path(words[words.index(">" if "|" in words else "--output") + 1] if len(words) > 2 else "me.m4a")
        if "|" in words:
            subprocess.run(" ".join(words), shell=True, check=True)
        else:
            assert {"voicegrad": cli, "voicegrad-train": train}[words[0]].main(words[1:]) == 0
        assert any(output.iterdir()) if output.is_dir() else output.stat().st_size > 50


def test_the_first_command_for_live_conversion(home, man):
    command = [*commands("docs/live.md")[0], "--input-device=-", "--output-device=-", "--sample-rate=16000"]
    made = subprocess.run(command, input=(man * 32767).astype("<i2").tobytes(), capture_output=True, check=True).stdout
    assert np.frombuffer(made, "<i2").std() / 32767 == pytest.approx(man.std(), rel=0.3)


def test_the_first_commands_for_the_demo(home):
    environment = {**os.environ, "GRADIO_TEMP_DIR": str(home / "cache"), "VOICEGRAD_LIVE": "off"}
    with serving(commands("docs/demo.md")[0], environment, home) as url:
        assert b"VoiceGrad" in urllib.request.urlopen(url).read()
        if shutil.which("curl"):
            request = [word.replace("http://127.0.0.1:7860", url) for word in commands("docs/demo.md", 1)[0]]
            subprocess.run(request, check=True, capture_output=True)
            assert len(read("out.mp3")) == pytest.approx(2 * RATE, rel=0.1)


def test_the_first_command_for_publishing(home, hub, tiny_model):
    tiny_model().save_pretrained("my-voices")
    assert hub.voicegrad(*commands("docs/publish.md")[0][1:]).returncode == 0
    assert hub.repos["model", "you/voices"].files["config.json"] == Path("my-voices/config.json").read_bytes()


def test_the_researchers_examples_run(model, tmp_path):
    mels, corpus, _ = blocks("docs/research.md", "python")  # the last needs Ray
    exec(mels, {})
    (tmp_path / "convert.py").write_text(corpus)
    subprocess.run([sys.executable, "convert.py"], cwd=tmp_path, check=True, timeout=300)
    for source in (examples.MAN, examples.WOMAN):
        made = soundfile.read(tmp_path / "slt" / f"{source.stem}.wav")[0]
        assert np.corrcoef(made, model.convert(source, "slt", seed=0).audio)[0, 1] > 0.9


def test_the_recipe_is_valid(tmp_path):
    (text,) = blocks("docs/train.md", "toml")
    (tmp_path / "recipe.toml").write_text(text)
    assert read_recipe(tmp_path / "recipe.toml").start_from == "bundled"


def test_the_sound_samples_are_small():
    assert 0 < sum(file.stat().st_size for file in (ROOT / "docs/media").glob("*.mp3")) < 300_000
