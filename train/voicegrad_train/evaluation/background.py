"""Speech over music: how well the two are parted, and whether music alone is given a voice."""

import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from voicegrad_hub import VoiceGradError, VoiceGradWarning
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.speech_level import frame_power, speech_rms
from voicegrad_hub.support.text import table

from . import judges
from .figures import Report, mean
from .trials import Evaluator, Request, open_trials
from .verdicts import Judged

_MUSIC_DB = -10
_PEAK = 0.9
_FLOOR_DB = -100  # what digital silence counts as


def _power(wave: Samples) -> float:
    return float(np.square(wave, dtype=np.float64).mean())


def relative_level(wave: Samples, other: Samples) -> float:
    """In dB."""
    return float(10 * np.log10(max(_power(wave) / _power(other), 10 ** (_FLOOR_DB / 10))))


def sdr(music: Samples, estimate: Samples) -> float:
    """In dB. No gain or filter is forgiven."""
    return -relative_level(estimate - music, music)


def dip(music: Samples, estimate: Samples, speech: Samples) -> float:
    """By how many dB the kept music is too quiet under the words, which are within 10 dB of the speech's level."""
    words = frame_power(speech) > 0.1 * speech_rms(speech) ** 2
    return float(10 * np.log10(frame_power(music)[words].sum() / (frame_power(estimate)[words].sum() + 1e-30)))


def excerpt(piece: Samples, length: int, seed: int) -> Samples:
    """From anywhere in a piece but its rests and fades, where it is 10 dB under its usual level."""
    piece = np.resize(piece, max(len(piece), length))
    starts = np.random.default_rng(seed).permutation(np.arange(0, len(piece) - length + 1, SAMPLE_RATE // 4))
    choices, enough = [piece[start : start + length] for start in starts], 0.1 * _power(piece)
    return next((each for each in choices if _power(each) > enough), choices[0])


def with_music(speech: Samples, music: Samples) -> tuple[Samples, Samples]:
    """The mixture, which doesn't clip, and the music as it is in it."""
    music = music * np.float32(speech_rms(speech) * 10 ** (_MUSIC_DB / 20) / np.sqrt(_power(music)))
    gain = np.float32(min(1, _PEAK / np.abs(speech + music).max()))
    return gain * (speech + music), gain * music


def _kept(model: Any, wave: Samples, voice: str) -> tuple[Samples, Samples]:
    """The new voice, and the background that was kept under it."""
    result = model.convert((SAMPLE_RATE, wave), voice, background="keep", seed=0, progress=False)
    return result.audio - result.background, result.background


def background(evaluator: Evaluator, request: Request) -> Report:
    model, pieces = evaluator.model, evaluator.material.music
    trials = open_trials(evaluator.material.strangers, request._replace(voices_per_clip=1))
    levels, said = [], []
    for trial in tqdm(trials, "background", leave=False, disable=None):
        speech, piece = evaluator.clip(trial.source), pieces[trial.seed % len(pieces)]
        if not (music := excerpt(read(piece), len(speech.wave), trial.seed)).any():
            raise VoiceGradError(f"Cannot use the music {piece}: it is silent.")
        mixture, music = with_music(speech.wave, music)
        alone = music * np.float32(min(10 ** (-_MUSIC_DB / 20), _PEAK / np.abs(music).max()))  # as loud as speech
        _, kept = _kept(model, mixture, trial.target)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VoiceGradWarning)  # that there is no speech
            dropped = evaluator.convert(Judged(alone, evaluator.panel), trial.target).wave
            voices = dropped, _kept(model, alone, trial.target)[0]
        from_speech = relative_level(_kept(model, speech.wave, trial.target)[1], speech.wave)
        unwanted = [*(relative_level(voice, alone) for voice in voices), from_speech]
        levels.append([sdr(music, kept), dip(music, kept, speech.wave), *unwanted])
        if text := evaluator.text(trial.source):
            converted = evaluator.convert(Judged(mixture, evaluator.panel), trial.target)
            said.append([text, speech.heard, converted.heard, Judged(kept, evaluator.panel).heard])

    (sdrs, dips, *levels_left), count = np.transpose(levels), str(len(levels))
    rows = [["the background's SDR (dB)", count, f"{mean(sdrs):.1f}", f"{sdrs.min():.1f}"]]
    rows.append(["its dip under the words (dB)", count, f"{mean(dips):.1f}", f"{dips.max():.1f}"])
    names = "voice from music alone", "voice from music alone, keeping it", "background from clean speech"
    for name, each in zip(names, levels_left, strict=True):  # a mean of decibels would let silent clips hide a loud one
        rows.append([f"{name} (dB)", count, f"{10 * np.log10(mean(10 ** (each / 10))):.1f}", f"{each.max():.1f}"])
    if said:
        texts, *heard = map(list, zip(*said, strict=True))
        clean, over_music, in_background = (judges.character_error_rate(texts, each) for each in heard)
        rows.append(["CER heard in the background", str(len(said)), f"{in_background:.1f}", ""])
        added = f"{over_music - clean:.2f} ({clean:.2f})"
        rows.append(["CER added over music (the clean clips')", str(len(said)), added, ""])
    return Report(table(["background", "clips", "all", "worst clip"], rows))
