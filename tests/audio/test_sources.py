"""A recording is the same however it is handed over."""

import gzip
import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch

from formats import made
from helpers import RATE
from voicegrad_hub import VoiceGradError, examples
from voicegrad_hub.audio import sources
from voicegrad_hub.audio.reading import read

CONTENT = Path(examples.MAN).read_bytes()
SAMPLES, OWN_RATE = soundfile.read(examples.MAN, dtype="float32")
ROW = {"array": SAMPLES.astype(np.float64), "sampling_rate": OWN_RATE, "path": "gone.flac"}
DECODED = SimpleNamespace(data=torch.tensor(SAMPLES)[None], sample_rate=OWN_RATE)


class Pipe(io.RawIOBase):
    """Cannot seek, and goes on with `forever` once its content is spent."""

    def __init__(self, content, forever=b""):
        self.content, self.forever, self.given = io.BytesIO(content), forever, 0

    def read(self, count):
        chunk = self.content.read(min(count, 5000)) or self.forever * count
        self.given += len(chunk)
        return chunk


def standing_at(content, place):
    (file := io.BytesIO(content)).seek(place)
    return file


FORMS = {
    "bytes": lambda: CONTENT,
    "memoryview": lambda: memoryview(bytearray(CONTENT)),
    "just written": lambda: standing_at(CONTENT, len(CONTENT)),
    "header just mended": lambda: standing_at(CONTENT, 42),
    "after a prefix": lambda: standing_at(b"prefix" + CONTENT, 6),
    "pipe": lambda: Pipe(CONTENT),
    "archive": lambda: gzip.open(io.BytesIO(gzip.compress(CONTENT))),  # noqa: SIM115 - in memory
    "torchaudio": lambda: (torch.tensor(SAMPLES)[None], OWN_RATE),
    "soundfile": lambda: (SAMPLES, OWN_RATE),
    "row": lambda: ROW,
    "nested row": lambda: {"audio": ROW, "text": "Please"},
    "undecoded row": lambda: {"audio": {"bytes": CONTENT, "path": "gone.flac"}},
    "row with a path": lambda: {"bytes": None, "path": str(examples.MAN)},
    "row with a decoder": lambda: {"audio": SimpleNamespace(get_all_samples=lambda: DECODED)},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_samples(man, form):
    np.testing.assert_array_equal(read(FORMS[form]()), man)


def test_a_callers_file_is_left_as_it_was(man):
    with open(examples.MAN, "rb") as file:
        np.testing.assert_array_equal(read(file), man)
        assert file.read() == CONTENT


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (b"", "empty"),
        (b"#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:6,\n" + bytes(examples.MAN) + b"\n#EXT-X-ENDLIST\n", "not audio"),
        (io.StringIO("RIFF"), "binary mode"),
        ({"array": SAMPLES}, "sampling_rate"),
        ({"text": "Please"}, r"its keys are \['text'\]"),
        ({"bytes": b"no", "path": "row-7.wav"}, "row-7.wav: it is not audio"),
        (None, "must be a path, bytes"),
    ],
    ids=range(7),
)
def test_bad_sources(source, cause):
    with pytest.raises(VoiceGradError, match=cause):
        read(source)


def test_an_endless_stream_is_refused(monkeypatch):
    wav = made("WAV", np.zeros(9, np.float32), rate=RATE)
    pipe = Pipe(wav[:40] + b"\xff" * 4, forever=b"\1")
    with pytest.raises(VoiceGradError, match="limit of 60 seconds"):
        read(pipe, 60)
    assert pipe.given < 5e6
    monkeypatch.setattr(sources, "MAX_STREAM_BYTES", 1 << 20)
    with pytest.raises(VoiceGradError, match="a stream's limit"):
        read(Pipe(b"", forever=b"\1"))
