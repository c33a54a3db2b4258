"""The measures of a conversion. They only ever judge: none is part of a loss."""

import contextlib
import hashlib
import io
import math
import re
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import jiwer
import numpy as np
import torch
from librosa.effects import trim
from librosa.sequence import dtw
from scipy import signal

from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.networks.cpu import pack
from voicegrad_hub.support.errors import VoiceGradError
from voicegrad_hub.support.optional import require

RECOGNISER = "facebook/wav2vec2-base-960h"
POLYGLOT = "openai/whisper-small"
_RESEMBLYZER_DBFS = -30
_MOST_TOKENS = 128  # a recogniser that has begun to repeat itself never stops


def _judge(name: str) -> Any:
    return require(name, "Evaluation")


def cepstra(wave: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Mel-cepstra 1 to 31 and F0 every 10 ms, after trimming both ends at 30 dB."""
    world, sptk = _judge("pyworld"), _judge("pysptk")
    trimmed = trim(wave, top_db=30)[0].astype(np.float64)
    f0, times = world.harvest(trimmed, SAMPLE_RATE, frame_period=10)
    return sptk.sp2mc(world.cheaptrick(trimmed, f0, times, SAMPLE_RATE), 31, 0.42)[:, 1:], f0


def mcd_and_lfc(ours: tuple[np.ndarray, np.ndarray], theirs: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
    """Mel-cepstral distortion in dB and log F0 correlation, along the DTW path between two results of `cepstra`."""
    i, j = dtw(ours[0].T, theirs[0].T, metric="euclidean")[1].T
    mcd = 10 / math.log(10) * math.sqrt(2) * np.linalg.norm(ours[0][i] - theirs[0][j], axis=1).mean()
    pairs = np.stack([ours[1][i], theirs[1][j]])
    voiced = pairs[:, (pairs > 0).all(0)]
    return float(mcd), float(np.corrcoef(np.log(voiced))[0, 1]) if voiced.shape[1] > 2 else 0.0


@cache
def _recogniser() -> tuple[Any, Any]:
    transformers = _judge("transformers")
    transformers.logging.set_verbosity_error()
    model = transformers.Wav2Vec2ForCTC.from_pretrained(RECOGNISER)
    pack(model)  # still float32
    return transformers.Wav2Vec2Processor.from_pretrained(RECOGNISER), model


@torch.no_grad()
def transcribe(wave: Samples) -> str:
    processor, model = _recogniser()
    logits = model(processor(wave, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_values).logits
    return str(processor.batch_decode(logits.argmax(-1))[0])


def character_error_rate(texts: list[str], heard: list[str]) -> float:
    """In percent, over the whole set. Case and punctuation don't count."""
    plain = [" ".join(re.sub(r"[^A-Z' ]", " ", text.upper()).split()) for text in texts]
    return 100 * float(jiwer.cer(plain, heard))


@cache
def _polyglot() -> tuple[Any, Any]:
    transformers = _judge("transformers")
    transformers.logging.set_verbosity_error()
    model = transformers.WhisperForConditionalGeneration.from_pretrained(POLYGLOT)
    pack(model.model.encoder)
    return transformers.WhisperProcessor.from_pretrained(POLYGLOT), model


@torch.no_grad()
def transcribe_in(wave: Samples, language: str) -> str:
    """`language` is a code such as "de" or "zh-CN"."""
    processor, model = _polyglot()
    features = processor(wave, sampling_rate=SAMPLE_RATE, return_tensors="pt").input_features
    options = {"task": "transcribe", "num_beams": 1, "do_sample": False, "max_new_tokens": _MOST_TOKENS}
    tokens = model.generate(features, language=language.split("-")[0], **options)
    return str(processor.batch_decode(tokens, skip_special_tokens=True)[0])


def capped_error_rate(texts: list[str], heard: list[str]) -> float:
    """The mean of each clip's CER in percent, capped at 100. Only letters and digits count, in lower case."""
    plain = [["".join(filter(str.isalnum, text.lower())) for text in pair] for pair in zip(texts, heard, strict=True)]
    return 100 * float(np.mean([min(jiwer.cer(text, said), 1) for text, said in plain]))


def melody(wave: Samples) -> tuple[float, float] | None:
    """The median F0 in Hz, and the semitones from its 10th to its 90th percentile."""
    track = _pitch_tracker().detect(wave * (0.5 / max(np.abs(wave).max(), 1e-12)), SAMPLE_RATE, fmin=50, fmax=700)
    if not len(voiced := track.pitch_hz[track.confidence > 0.7]):
        return None
    low, median, high = np.percentile(voiced, (10, 50, 90)).tolist()
    return median, 12 * math.log2(high / low)


@cache
def _pitch_tracker() -> Any:
    return _judge("swift_f0").SwiftF0(threads=torch.get_num_threads(), spin=False)


def in_tune(source: Samples, converted: Samples, any_octave: bool = False) -> tuple[int, int, int]:
    """Of the source's voiced frames: how many there are, stay voiced, and stay within 50 cents."""
    theirs, ours = (
        _judge("pyworld").harvest(wave.astype(np.float64), SAMPLE_RATE, 60.0, 1000.0, 10.0)[0]
        for wave in (source, converted)
    )
    both = (theirs > 0) & (ours > 0)
    octaves = np.log2(ours[both] / theirs[both])
    off = np.abs(octaves - any_octave * octaves.round())
    return int((theirs > 0).sum()), int(both.sum()), int((off < 1 / 24).sum())


@cache
def _mos_model() -> Any:
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _judge("distillmos").ConvTransformerSQAModel().eval()


@torch.no_grad()
def mos(wave: Samples) -> float:
    return float(_mos_model()(torch.from_numpy(wave)[None]))


def dnsmos(wave: Samples) -> float:
    """DNSMOS's overall score: a second opinion, since one predictor can be fooled."""
    return float(_judge("speechmos.dnsmos").run(wave.clip(-1, 1), SAMPLE_RATE)["ovrl_mos"])


@cache
def _voice_encoder() -> Any:
    return _judge("resemblyzer").VoiceEncoder("cpu", verbose=False)


def levelled(wave: Samples) -> Samples:
    """At the RMS level that Resemblyzer was trained on. It raises a quieter clip itself, but leaves a louder one."""
    return wave * np.float32(10 ** (_RESEMBLYZER_DBFS / 20) / max(np.sqrt(np.square(wave, dtype=float).mean()), 1e-12))


def voice_print(waves: list[Samples]) -> np.ndarray:
    """The mean Resemblyzer embedding, of unit length. Similarity is the dot product of two."""
    prepared = [_judge("resemblyzer").preprocess_wav(levelled(wave)) for wave in waves]
    mean = np.mean([_voice_encoder().embed_utterance(wave) for wave in prepared], axis=0)
    return mean / np.linalg.norm(mean)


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
