"""Measuring the top band: against the recording that it was taken from, and against real studio clips."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import soxr
import torch
from matplotlib.figure import Figure

from voicegrad_hub import VoiceGrad
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples, power, stft
from voicegrad_hub.audio.speech_level import speech_rms, standardise
from voicegrad_hub.conversion.output_rate import at_rate
from voicegrad_hub.networks.top_band import FULL_RATE
from voicegrad_hub.support.terminal import say
from voicegrad_hub.support.text import table

from ..data.features import read_full_band
from . import figures
from .learned import USUAL, opening
from .material import evenly
from .trials import Evaluator, Request, Trial, open_trials
from .verdicts import Judged

_SIZE = 1536  # samples, so that eight bins make 250 Hz
_HZ = np.fft.rfftfreq(_SIZE, 1 / FULL_RATE)
_FLOOR = 1e-8  # power, about that of 16-bit rounding noise


def _spectrogram(wave: Samples) -> np.ndarray:
    return power(stft(torch.from_numpy(wave), _SIZE, _SIZE // 4)).numpy()


def log_spectral_distance(real: Samples, made: Samples, highest: float) -> float:
    """The mean over frames of the RMS difference in log10 power, from 8 kHz to `highest`."""
    length, band = min(len(real), len(made)), (_HZ >= 8000) & (highest > _HZ)
    ours, theirs = (np.log10(_spectrogram(wave[:length])[:, band] + _FLOOR) for wave in (made, real))
    return float(np.sqrt(np.square(ours - theirs).mean(1)).mean())


def top_band(waves: list[Samples]) -> tuple[float, float, float]:
    """In dB: the energy from 8 to 16 kHz beside the whole, the same over the frames of s and sh, and the seam."""
    frames = np.concatenate([_spectrogram(standardise(wave)) for wave in waves])
    whole, top = frames.sum(1), frames[:, (_HZ >= 8000) & (_HZ < 16_000)].sum(1)
    low, high = frames[:, _HZ < 3000].sum(1), frames[:, (_HZ >= 3000) & (_HZ < 7000)].sum(1)
    hissing = (high > 3 * low) & (high > 1e-3 * whole.mean())
    bands = 10 * np.log10(frames.mean(0)[(_HZ >= 6500) & (_HZ < 9500)].reshape(-1, 8).mean(1))
    shares = [10 * np.log10(top[chosen].sum() / whole[chosen].sum()) for chosen in (whole >= 0, hissing)]
    return shares[0], shares[1], float(np.abs(np.diff(bands)).max())


def resynthesis_table(evaluator: Evaluator, request: Request) -> str:
    rows, model = [], evaluator.model
    for name, files in evaluator.material.speakers(f"{evaluator.material.split}-studio").items():
        distances = []
        for _, file in evenly({name: files})[: request.limit]:
            real, highest = read_full_band(file)
            narrow = soxr.resample(real, FULL_RATE, SAMPLE_RATE)
            made = model.vocode(model.mel((SAMPLE_RATE, narrow)))[: len(narrow)]
            made *= speech_rms(narrow) / speech_rms(made)
            with model._engine().running() as engine:
                wide = at_rate(engine, made, FULL_RATE, len(made) / SAMPLE_RATE, torch.Generator().manual_seed(0))
            plain = soxr.resample(made, SAMPLE_RATE, FULL_RATE)
            distances.append([log_spectral_distance(real, each, highest) for each in (wide, plain)])
        rows.append([name, str(len(distances)), *(f"{distance:.2f}" for distance in np.mean(distances, axis=0))])
    return table(["log-spectral distance above 8 kHz", "clips", "ours", "plain resampling"], rows)


def voices_table(evaluator: Evaluator, request: Request) -> str:
    """Every voice says the same clips."""
    material, model = evaluator.material, evaluator.model
    studio = {
        name: [read_full_band(file) for file in files]
        for name, files in material.speakers(f"{material.split}-studio").items()
    }
    found = {f"real {name}": [wave for wave, _ in clips] for name, clips in studio.items() if clips[0][1] > 16_000}
    found = {"real, all": [wave for waves in found.values() for wave in waves], **found}
    voices = {target: target for target in request.targets}
    if material.has(f"{material.split}-references"):
        name, files = next(iter(material.people.items()))
        voices[f"learned {name}"] = evaluator.learned(Judged(opening(files, USUAL)[0], evaluator.panel))
    said = [evaluator.clip(file) for _, file in evenly(material.strangers)[: request.clips_per_voice]]
    for name, voice in voices.items():
        found[name] = [_wide(model, clip, voice) for clip in said]
    rows = [
        [name, str(len(waves)), *(f"{figure:.1f}" for figure in top_band(waves))]
        for name, waves in found.items()
        if waves
    ]
    return table(["dB", "clips", "8 to 16 kHz", "on s and sh", "seam"], rows)


def _wide(model: VoiceGrad, clip: Judged, voice: str) -> Samples:
    return model.convert((SAMPLE_RATE, clip.wave), voice, seed=clip.seed, sample_rate=FULL_RATE, progress=False).audio


def round_trip_table(evaluator: Evaluator, trials: list[Trial]) -> str:
    """Whether the top band harms what is under it. The judges hear only 16 kHz."""
    narrow, back = evaluator.run("top-band", trials), []
    for each in narrow:
        wave = soxr.resample(_wide(evaluator.model, each.source, each.trial.target), FULL_RATE, SAMPLE_RATE)
        back.append(replace(each, converted=Judged(wave, evaluator.panel)))
    groups = {"made at 16 kHz": narrow, "made at 48 kHz, and brought back": back}
    return figures.report("top-band", groups, evaluator.figures & {"mos", "cer"}).text


def plot_top_band(evaluator: Evaluator, trial: Trial, path: Path) -> None:
    audio = evaluator.model.convert(trial.source, trial.target, seed=0, sample_rate=FULL_RATE).audio[: 4 * FULL_RATE]
    figure = Figure((9, 3.2), layout="constrained")
    axis, decibels = figure.subplots(), 10 * np.log10(_spectrogram(standardise(audio)).T + 1e-12)
    axis.imshow(
        decibels,
        origin="lower",
        aspect="auto",
        cmap="magma",
        vmin=-60,
        vmax=30,
        extent=(0, len(audio) / FULL_RATE, 0, 24),
    )
    axis.set(xlabel="seconds", ylabel="kHz")
    figure.savefig(path, dpi=80)


def report(evaluator: Evaluator, request: Request) -> figures.Report:
    trials = open_trials(evaluator.material.strangers, request._replace(voices_per_clip=1))
    tables = (
        resynthesis_table(evaluator, request),
        voices_table(evaluator, request),
        round_trip_table(evaluator, trials),
    )
    request.pictures.mkdir(parents=True, exist_ok=True)
    plot_top_band(evaluator, trials[0], request.pictures / "top-band.png")
    say(f"Drew top-band.png in {request.pictures}.")
    return figures.Report("\n\n".join(tables))
