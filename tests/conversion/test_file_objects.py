"""Results and voices are saved to file objects as they are to paths."""

import io

import numpy as np
import pytest

from films import film, pictures
from helpers import RATE
from voicegrad_hub import VoiceGradError
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.writing import FORMATS


@pytest.fixture
def result(tiny_model, man, tmp_path):
    return tiny_model().convert(film(tmp_path / "in.mp4", man[:RATE, None], RATE), "a")


@pytest.mark.filterwarnings("ignore:.*has the sound alone")
@pytest.mark.parametrize("suffix", [*FORMATS, ".mp4"])
def test_a_buffer_gets_what_a_file_does(result, tmp_path, suffix):
    result.save(path := tmp_path / f"out{suffix}")
    result.save(buffer := io.BytesIO(), format=suffix[1:].upper())
    np.testing.assert_array_equal(read(buffer.getvalue()), read(path))


def test_an_open_files_name_gives_the_format(result, tmp_path):
    with (tmp_path / "out.mp4").open("wb") as file:
        result.save(file)
    assert pictures(tmp_path / "out.mp4") == pictures(tmp_path / "in.mp4")


def test_what_cannot_be_written_is_refused(result, tmp_path):
    with (tmp_path / "in.mp4").open("r+b") as source, (tmp_path / "in.mp4").open("rb") as read_only:
        for target, format, cause in (
            (io.StringIO(), None, "binary file"),
            (None, None, "give a path"),
            (read_only, None, "open for writing"),
            (source, None, "it is the source"),
            (io.BytesIO(), "../wav", "format must be one of wav"),
            (tmp_path / "out.wav", "mp3", "its name asks for another"),
        ):
            with pytest.raises(VoiceGradError, match=cause):
                result.save(target, format=format)


def test_a_voice_goes_through_a_buffer(model, woman):
    (voice := model.learn_voice((RATE, woman))).save(buffer := io.BytesIO(), keep_speech=True)
    np.testing.assert_array_equal(model.load_voice(buffer.getvalue()).parameters.flat(), voice.parameters.flat())
