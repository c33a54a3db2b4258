"""A source as it was recorded, and files with several channels."""

import io

import numpy as np
import pytest
import soundfile
import torch

from helpers import RATE, encode
from voicegrad_hub import VoiceGradError, VoiceGradWarning
from voicegrad_hub.audio.reading import read, reading
from voicegrad_hub.audio.writing import FORMATS, write
from voicegrad_train.data import music

pytestmark = pytest.mark.filterwarnings("error::voicegrad_hub.VoiceGradWarning")


def as_recorded(source, rate=None):
    with reading(source) as sound:
        return sound.as_recorded(rate or sound.rate), sound.rate


def tones(channels, rate=48_000):
    """Each channel has its own note, so low that a subwoofer's channel also passes it."""
    return (0.2 * np.sin(2 * np.pi * 20 * np.outer(np.arange(rate // 2) / rate, 2 + np.arange(channels)))).astype("f")


@pytest.mark.parametrize("suffix", [".wav", ".flac"])
@pytest.mark.parametrize("bits", [16, 24])
def test_lossless_files_come_back_sample_for_sample(tmp_path, suffix, bits):
    numbers = np.random.default_rng(0).integers(-(1 << bits - 1), 1 << bits - 1, (70_000, 2), np.int32) << 32 - bits
    soundfile.write(source := tmp_path / f"in{suffix}", numbers, 44_100, f"PCM_{bits}")
    write(out := tmp_path / f"out{suffix}", *as_recorded(source), fine=bits > 16)
    again, rate = soundfile.read(out, dtype="int32")
    assert rate == 44_100 and np.array_equal(again, numbers)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("channels", range(2, 9))
def test_each_channel_keeps_its_place(tmp_path, suffix, channels):
    if suffix == ".mp3" and channels > 2:
        with pytest.warns(VoiceGradWarning, match=f"is in stereo: .mp3 holds 2 channels, and the sound has {channels}"):
            write(out := tmp_path / "out.mp3", tones(channels), 48_000)
        assert as_recorded(out)[0].shape[1] == 2
        return
    write(out := tmp_path / f"out{suffix}", tones(channels), 48_000)
    spectra = np.abs(np.fft.rfft(as_recorded(out)[0], 48_000, axis=0))
    assert spectra.argmax(0) == pytest.approx(20 * (2 + np.arange(channels)), abs=2)


def test_joined_parts_take_the_highest_rate_and_the_most_channels(tmp_path):
    write(one := tmp_path / "one.mp3", tones(1, RATE), RATE)
    write(two := tmp_path / "two.mp3", tones(2), 48_000)
    samples, rate = as_recorded(one.read_bytes() + two.read_bytes())
    assert rate == 48_000 and samples.shape == (pytest.approx(48_000, rel=0.2), 2)
    assert np.array_equal(*samples[:20_000].T) and not np.array_equal(*samples[-20_000:].T)


def test_an_array_is_copied_scaled_and_resampled():
    given = 32768 * tones(2).T
    samples, _ = as_recorded((48_000, given), 24_000)
    np.testing.assert_allclose(samples[:-100], tones(2, 24_000)[:-100], atol=1e-3)
    assert not np.shares_memory(as_recorded((48_000, given := tones(2)))[0], given)


def test_a_batch_of_clips_is_refused_and_real_channels_are_not(man, woman):
    man, woman = man[: 4 * RATE], woman[: 4 * RATE]
    for batch in (
        np.stack([man, woman]),
        np.stack([man, np.r_[woman[: 2 * RATE], 0 * man[2 * RATE :]], woman]).T,
        np.stack([man, man])[:, None],
    ):
        with pytest.raises(VoiceGradError, match="batch.*Convert each"):
            read((RATE, torch.from_numpy(batch)))
    hum = 0.01 * np.sin(np.arange(len(man)) / 10)
    call = np.r_[man, 0 * woman], np.r_[0 * man, woman]
    bleeding = call[0] + 0.03 * call[1], call[1] + 0.03 * call[0]
    for channels in ((man, 0.3 * man), (man, np.roll(man, 160)), (man, 0 * man), (man, hum), call, bleeding):
        assert len(read((RATE, np.stack(channels)))) == len(channels[0])


@pytest.mark.parametrize(("container", "codec"), [("wav", "pcm_s16le"), ("mp3", "libmp3lame")])
def test_ctrl_c_in_a_files_own_read_is_not_taken_for_its_end(man, tmp_path, container, codec):
    class Interrupted(io.BytesIO):
        def read(self, count=-1):
            if self.tell() > 20_000:
                raise KeyboardInterrupt
            return super().read(min(count, 9999))

    with pytest.raises(KeyboardInterrupt):
        read(Interrupted(encode(tmp_path / "in", man, container, codec).read_bytes()))


@pytest.mark.parametrize("number", [5000, 5010])
def test_music_beside_speech_is_not_taken_for_a_batch(man, number):
    band = np.resize(music.synthetic(number), len(man)).astype(np.float32)
    assert len(read((RATE, np.c_[man, 0.3 * man.std() / band.std() * band]))) == len(man)
