"""A speaker verifier from the user's own ONNX file, of the kind that 3D-Speaker and WeSpeaker publish."""

import hashlib
from pathlib import Path

import numpy as np
import torch
from scipy import signal

from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.optional import require

_BANDS = 80
_PASSBAND = signal.butter(8, (100, 7200), "bandpass", fs=SAMPLE_RATE, output="sos")
_NOISE_DB = -40
_LOWEST_PINK = 20  # Hz; below it the noise is white, so that its audible level doesn't depend on the clip's length


def masked(wave: Samples) -> Samples:
    """Band-limited, over faint pink noise. Otherwise a verifier also scores microphones and the depth of pauses."""
    filtered = signal.sosfilt(_PASSBAND, wave)
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal(len(wave)))
    hz = np.fft.rfftfreq(len(wave), 1 / SAMPLE_RATE)
    pink = np.fft.irfft(spectrum / np.sqrt(np.maximum(hz, _LOWEST_PINK)), len(wave))
    return (filtered + pink * (10 ** (_NOISE_DB / 20) * filtered.std() / pink.std())).astype(np.float32)


def filter_bank(wave: Samples) -> np.ndarray:
    """Kaldi's log mel of 16-bit samples, without dither and less each band's mean, (frames, 80)."""
    kaldi = require("kaldi_native_fbank", "--verifier")
    options = kaldi.FbankOptions()
    options.frame_opts.samp_freq, options.frame_opts.dither, options.mel_opts.num_bins = SAMPLE_RATE, 0, _BANDS
    bank = kaldi.OnlineFbank(options)
    bank.accept_waveform(SAMPLE_RATE, (wave * 32768).tolist())
    bank.input_finished()
    frames = np.array([bank.get_frame(i) for i in range(bank.num_frames_ready)], np.float32)
    return frames - frames.mean(0)


class Verifier:
    """Takes (1, frames, 80) and gives a speaker embedding. `digest` is a hash of the file."""

    def __init__(self, file: Path) -> None:
        runtime = require("onnxruntime", "--verifier")
        try:
            content = file.read_bytes()
        except OSError as error:
            raise VoiceGradError(f"Cannot read the verifier {file}: {error.strerror}.") from error
        self.file, self.digest = file, hashlib.sha256(content).hexdigest()[:16]
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        try:
            self._session = runtime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
        except Exception as error:  # ONNX Runtime's errors have no other base
            raise VoiceGradError(f"The verifier {file} is not an ONNX model that can be run: {error}") from error
        self.embed(np.random.default_rng(0).normal(0, 0.1, SAMPLE_RATE).astype(np.float32))  # fail before converting

    def embed(self, wave: Samples) -> np.ndarray:
        """Of unit length."""
        frames = filter_bank(masked(wave))[None]
        try:
            embedding = np.ravel(self._session.run(None, {self._session.get_inputs()[0].name: frames})[0])
        except Exception as error:
            raise VoiceGradError(
                f"The verifier {self.file} must take one input, a filter bank of (1, frames, {_BANDS}): {error}"
            ) from error
        if not 0 < (length := np.linalg.norm(embedding)) < np.inf:
            raise VoiceGradError(f"The verifier {self.file} gave an embedding that is zero or not finite.")
        return embedding / length
