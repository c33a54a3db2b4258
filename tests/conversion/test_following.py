"""What happens in a call: a knock, a turn of the gain, another speaker, a held note, another voice, a busy machine."""

import subprocess
import sys

import numpy as np
import pytest
from scipy.ndimage import median_filter

from calls import EVENTS
from helpers import RATE, median_pitch, semitones


def streamed(model, wave, voice="slt"):
    stream = model.stream(voice, seed=0)
    return np.concatenate([stream.push(wave), stream.flush()])[-len(wave) :]


@pytest.mark.parametrize("event", EVENTS, ids=lambda event: event.__name__)
def test_the_stream_follows(model, man, woman, event):
    event(lambda wave: streamed(model, wave), man, woman)


def test_the_first_sentence_is_at_the_voices_pitch(model, man, woman):
    wanted = float(model._networks.voices.pitch_range[model.speakers.index("slt"), 0])
    assert abs(np.mean([semitones(median_pitch(streamed(model, wave)), wanted) for wave in (man, woman)])) < 0.6


def test_a_change_of_voice_or_pitch_does_not_click(model, man):
    def roughness(wave):
        bends = np.abs(np.diff(wave, 2))
        return (bends - 5 * median_filter(bends, 129)).max()  # an *s* bends as sharply as a click, but lasts

    stream, voices = model.stream("bdl", seed=0), [("slt", 0), ("ls652", -3), ("slt", 6), ("bdl", 0)]
    made = []
    for i, block in enumerate(np.array_split(man[: 4 * RATE], 20)):
        stream.set_voice(voices[i % 4][0], pitch_shift=voices[i % 4][1])
        made.append(stream.push(block))
    steady = [model.stream(voice, pitch_shift=shift, seed=0).push(man[: 4 * RATE]) for voice, shift in voices]
    made = np.concatenate(made)
    clicking = made + 0.8 * (np.arange(len(made)) > np.abs(made[: 2 * RATE]).argmax())
    assert roughness(made) < 1.3 * max(map(roughness, steady)) < roughness(clicking)
    stream.set_voice("slt", pitch_shift=2)
    assert semitones(median_pitch(stream.push(man)[RATE:]), median_pitch(steady[0])) == pytest.approx(2, abs=1)


def test_a_step_has_one_thread_and_nobody_elses_number_changes():
    code = """
import threading, torch
from voicegrad_hub import VoiceGrad
from voicegrad_hub.conversion.stream import Stream
torch.set_num_threads(3)
seen, step = [], Stream._step
Stream._step = lambda *given: seen.append(torch.get_num_threads()) or step(*given)
VoiceGrad.from_pretrained().stream("slt").flush()
later = threading.Thread(target=lambda: print(set(seen), torch.get_num_threads(), end=" "))
later.start(), later.join(), print(torch.get_num_threads())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120).split() == ["{1}", "3", "3"]
