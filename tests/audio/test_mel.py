"""Our mel is the one that the usual libraries give, so converting needs neither."""

import librosa
import numpy as np
import pytest
import torch

from voicegrad_hub.audio.mel import log_mel


@pytest.fixture(params=[16_000, 16_001, 1_279])
def wave(request, man):
    """Speech over a little noise, since rounding rules a silent band's logarithm."""
    speech = man[16_000 : 16_000 + request.param]
    return speech + np.random.default_rng(0).normal(0, 1e-3, len(speech)).astype(np.float32)


def test_our_mel_is_librosas(wave):
    theirs = librosa.feature.melspectrogram(
        y=wave, sr=16_000, n_fft=1024, hop_length=256, n_mels=80, fmin=80, fmax=7600, power=1, pad_mode="reflect"
    )
    np.testing.assert_allclose(log_mel(torch.from_numpy(wave)).T, np.log10(theirs), atol=1e-3)


def test_our_mel_is_torchaudios(wave):
    try:
        from torchaudio.transforms import MelSpectrogram
    except (ImportError, OSError):
        pytest.skip("torchaudio does not import beside this build of PyTorch")
    theirs = MelSpectrogram(
        16_000, 1024, hop_length=256, f_min=80, f_max=7600, n_mels=80, power=1, norm="slaney", mel_scale="slaney"
    )(torch.from_numpy(wave))
    np.testing.assert_allclose(log_mel(torch.from_numpy(wave)).T, theirs.log10(), atol=1e-3)
