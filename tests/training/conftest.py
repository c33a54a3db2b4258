import json
from dataclasses import asdict

import numpy as np
import pytest
import soundfile

from helpers import ALL_STAGES, RATE, tiny_architecture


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
        (tmp_path / "recipe.toml").write_text(text)
        return ["fit", "recipe.toml", "--output", output, "--cache", "cache"]

    return write
