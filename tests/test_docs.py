"""The documentation's examples work."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from films import film
from helpers import RATE, ROOT, resampled
from voicegrad_hub import examples
from voicegrad_train.recipe import read_recipe

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("name", ["README.md", "docs/using.md", "docs/live.md", "docs/voices.md", "docs/mixes.md"])
def test_the_python_runs(name, tmp_path, monkeypatch, man, woman):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "checkpoints", "checkpoints")
    film(tmp_path / "talk.mp4", resampled(np.r_[man[: 3 * RATE], woman[: 3 * RATE]], 48_000)[:, None])
    for code in blocks(ROOT / name, "python"):
        exec(code, {})
    assert soundfile.info("out.wav").duration > 1


def test_the_researchers_examples_run(model, tmp_path):
    mels, corpus, _ = blocks(ROOT / "docs/research.md", "python")  # the last needs Ray
    exec(mels, {})
    (tmp_path / "convert.py").write_text(corpus)
    subprocess.run([sys.executable, "convert.py"], cwd=tmp_path, check=True, timeout=300)
    for source in (examples.MAN, examples.WOMAN):
        made = soundfile.read(tmp_path / "slt" / f"{source.stem}.wav")[0]
        assert np.corrcoef(made, model.convert(source, "slt", seed=0).audio)[0, 1] > 0.9


def test_the_recipe_is_valid(tmp_path):
    (text,) = blocks(ROOT / "docs/training.md", "toml")
    (tmp_path / "recipe.toml").write_text(text)
    assert read_recipe(tmp_path / "recipe.toml").start_from == "bundled"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
