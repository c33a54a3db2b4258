"""Reports on voices that belong to nobody, and on the formant shift."""

import numpy as np
from tqdm import tqdm

from voicegrad_hub import VoiceGradError
from voicegrad_hub.audio.reading import read
from voicegrad_hub.support.text import table

from .figures import Report, report
from .trials import LIKENESS, Evaluator, Request, open_trials
from .verdicts import Judged, RealVoice

_SEEDS, _TRAINING_SPEAKERS, _THEIR_CLIPS = 20, 50, 3
_SHIFTS = (-4, -2, 2, 4)


def _training_speakers(evaluator: Evaluator) -> list[RealVoice]:
    """Those with the most clips, of whom training has heard most."""
    speakers = sorted(evaluator.material.speakers("crowd").values(), key=len, reverse=True)[:_TRAINING_SPEAKERS]
    return [RealVoice([Judged(read(file), evaluator.panel) for file in files[:_THEIR_CLIPS]]) for files in speakers]


def _likeness(evaluator: Evaluator, voices: list[RealVoice], request: Request) -> str:
    ours = np.array([voice.embedding for voice in voices])
    cosines = {"between two new voices": (ours @ ours.T)[np.triu_indices(len(ours), 1)]}
    others = {"offered voice": [real for id in request.targets if (real := evaluator.real_voice(id)).clips]}
    if evaluator.material.has("crowd"):
        others[f"of {_TRAINING_SPEAKERS} training speakers"] = _training_speakers(evaluator)
    for name, theirs in others.items():
        if theirs:
            cosines[f"to the nearest {name}"] = (ours @ np.array([each.embedding for each in theirs]).T).max(1)
    rows = [[name, f"{each.mean():.3f}", f"{each.max():.3f}"] for name, each in cosines.items() if len(each)]
    return table(["identity", "mean", "highest"], rows)


def new_voices(evaluator: Evaluator, request: Request) -> Report:
    """Each seed's voice says clips of its own, so that no two are alike for their source. The offered say them too."""
    seeds, count = request.limit or _SEEDS, request.clips_per_voice
    trials = open_trials(evaluator.material.strangers, request._replace(limit=seeds * count, voices_per_clip=1))
    if len(trials) < seeds * count:
        raise VoiceGradError(f"{seeds} voices need {seeds * count} clips, and there are {len(trials)}. Use --limit.")
    outcomes, voices = [], []
    for seed in tqdm(range(seeds), "new voices", leave=False, disable=None):
        voice = evaluator.model.new_voice(seed)
        outcomes += [evaluator.outcome(trial, voice) for trial in trials[seed * count :][:count]]
        voices.append(RealVoice([each.converted for each in outcomes[-count:]]))
    groups = {"new voices": outcomes, "offered voices": evaluator.run("offered", trials)}
    text = report("new-voices", groups, evaluator.figures - LIKENESS - {"dnsmos"}).text
    return Report(f"{text}\n\n{_likeness(evaluator, voices, request)}" if "identity" in evaluator.figures else text)


def formants(evaluator: Evaluator, request: Request) -> Report:
    trials = open_trials(evaluator.material.strangers, request)
    groups = {"0": evaluator.run("formants", trials)}
    groups |= {f"{shift:+d}": evaluator.run("formants", trials, formant_shift=shift) for shift in _SHIFTS}
    return Report(report("formant_shift", groups, evaluator.figures - {"dnsmos"}).text)
