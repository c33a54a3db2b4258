"""The demo on ZeroGPU. `zerogpu_space.py` says what is mocked."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from gradio_client import Client, handle_file
from gradio_client.exceptions import AppError

from helpers import RATE, app
from voicegrad_hub import VoiceGrad, examples
from voicegrad_hub.demo.zerogpu import gpu_seconds

SPACE = Path(__file__).with_name("zerogpu_space.py")


def variables(home):
    return {
        "SPACES_ZERO_GPU": "true",
        "SPACES_ZERO_DEVICE_API_URL": "http://127.0.0.1:9",  # never called
        "ZEROGPU_OFFLOAD_DIR": str(home / "tensors"),
        "ZEROGPU_MMAP_AUTOPRUNE_PATTERN": str(home / "nothing"),  # by default it deletes files of the Hub's cache
        "VOICEGRAD_LIVE": "off",
        "GRADIO_TEMP_DIR": str(home / "cache"),
        "OMP_NUM_THREADS": "1",
    }


@pytest.fixture(scope="module")
def space(tiny_model, tiny_whisper, tmp_path_factory):
    home = tmp_path_factory.mktemp("space")
    whisper = shutil.copytree(tiny_whisper, home / "whisper")
    tiny_model().save_pretrained(home / "model")
    (config := home / "model/config.json").write_text(config.read_text().replace(str(tiny_whisper), str(whisper)))
    with app(home, (SPACE, whisper), **variables(home)) as url:
        yield Client(url, verbose=False, download_files=home), home


@pytest.fixture
def convert(space):
    return lambda path, *settings: space[0].predict(handle_file(path), *settings, api_name="/convert")[0]


@pytest.fixture
def asked(space):
    (log := space[1] / "asked").write_text("")
    return lambda: list(map(float, log.read_text().split()))


def test_a_worker_converts_in_the_time_that_the_work_needs(space, convert, asked, man, tmp_path):
    soundfile.write(long := tmp_path / "long.wav", np.tile(man, 5), RATE)
    wanted = VoiceGrad.from_pretrained(space[1] / "model").convert(examples.GREETING, "a", seed=0).audio
    np.testing.assert_allclose(soundfile.read(convert(examples.GREETING, "a"))[0], wanted, atol=1e-3)
    convert(long, "a")
    convert(examples.GREETING, "a", "dsm", 18)
    assert asked()[0] < min(asked()[1:]) and max(asked()) < 20


def test_each_piece_of_twelve_seconds_is_given_time_for_its_updates():
    assert [gpu_seconds(seconds, 600) - gpu_seconds(seconds, 0) for seconds in (11, 13, 59)] == [6, 12, 30]


def test_bad_input_costs_no_quota(convert, asked, tmp_path):
    (tmp_path / "broken.wav").write_text("not sound")
    soundfile.write(tmp_path / "silence.wav", np.zeros(RATE), RATE)
    soundfile.write(tmp_path / "long.wav", np.zeros(61 * RATE), RATE)
    for path, settings, message in (
        (tmp_path / "broken.wav", ["a"], "not audio"),
        (tmp_path / "silence.wav", ["a"], "no speech"),
        (tmp_path / "long.wav", ["a"], "60 seconds"),
        (examples.GREETING, ["a", "dpm", 21], "from 1 to 20"),
    ):
        with pytest.raises(AppError, match=message):
            convert(path, *settings)
    assert not asked()


def test_an_aborted_call_is_told_and_not_tried_again(space, convert, asked):
    (overrun := space[1] / "overrun").touch()
    with pytest.raises(AppError, match="The GPU stopped that conversion.*shorter recording"):
        convert(examples.GREETING, "a")
    overrun.unlink()
    assert len(asked()) == 1


def test_voices_and_their_files_need_no_gpu(model, tmp_path):
    model.save_pretrained(tmp_path / "model")
    environment = {**os.environ, **variables(tmp_path)}
    subprocess.run([sys.executable, SPACE, "unused", "moved"], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "her.voice").exists() and not (tmp_path / "asked").exists()
