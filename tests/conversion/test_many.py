"""`convert_all`."""

import itertools
import threading

import numpy as np
import pytest
import soundfile
import torch

from helpers import RATE
from voicegrad_hub import VoiceGradError
from voicegrad_hub.conversion import many


@pytest.fixture
def two_threads():
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(usual)


def test_each_result_is_converts_in_order(tiny_model, man, monkeypatch, two_threads):
    monkeypatch.setattr(many, "SHORT", 1)
    model, sources = tiny_model(), [(RATE, man[:size]) for size in (9000, 30_000, 3000, 12_000)]
    for result, source in zip(model.convert_all(sources, "a", seed=1, pitch_shift=2), sources, strict=True):
        expected = model.convert(source, "a", seed=1, pitch_shift=2)
        np.testing.assert_allclose(result.mel, expected.mel, atol=0.02)
        assert len(result.audio) == len(source[1])


def test_an_endless_iterable_is_read_only_a_little_ahead_and_leaves_no_thread(tiny_model, man):
    taken, threads = itertools.count(), set(threading.enumerate())
    results = tiny_model().convert_all(((RATE, man[:4000]) for _ in taken), "a")
    assert len(list(itertools.islice(results, 3))) == 3
    results.close()
    assert next(taken) <= 4 + torch.get_num_threads()
    assert not [each for each in set(threading.enumerate()) - threads if each.name.startswith("voicegrad")]


def test_an_iterable_may_close_its_files_and_reuse_its_arrays(tiny_model, man, tmp_path):
    def sources():
        buffer = np.empty(4000, np.float32)
        for start in (8000, 20_000):
            soundfile.write(tmp_path / "a.wav", man[start : start + 4000], RATE, "FLOAT")
            with (tmp_path / "a.wav").open("rb") as file:
                yield file
            buffer[:] = man[start : start + 4000]
            yield RATE, buffer
            buffer[:] = 0

    first, same, second, also = (result.source_mel for result in tiny_model().convert_all(sources(), "a"))
    assert np.array_equal(first, same) and np.array_equal(second, also) and not np.array_equal(first, second)


def test_an_error_comes_in_its_turn_and_names_its_source(tiny_model, man):
    def failing():
        yield RATE, man[:4000]
        raise KeyError("the caller's own")

    model = tiny_model()
    for sources, kind, message in (
        ([(RATE, man[:4000]), "absent.wav"], VoiceGradError, "Source 1.*absent.wav"),
        (failing(), KeyError, "own"),
    ):
        assert len(next(results := model.convert_all(sources, "a")).audio) == 4000
        with pytest.raises(kind, match=message):
            next(results)


@pytest.mark.parametrize(("sources", "speaker", "message"), [("a.wav", "a", "single one"), ([], "z", "Unknown voice")])
def test_a_bad_call_is_refused_at_once(tiny_model, sources, speaker, message):
    with pytest.raises(VoiceGradError, match=message):
        tiny_model().convert_all(sources, speaker)
