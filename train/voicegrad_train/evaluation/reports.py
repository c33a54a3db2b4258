"""Reports on the voices that a checkpoint offers."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from voicegrad_hub import VoiceGradError
from voicegrad_hub.audio.sources import find_recordings
from voicegrad_hub.networks.config import Figures

from .conditions import CHATTER, CONDITIONS, REAL_ROOM, ROOM, SUNG
from .figures import Report, error_rates, mean, notes, report, summarise, tabulate
from .material import evenly
from .trials import LIKENESS, Evaluator, Outcome, Request, Trial, open_trials, parallel_trials

_HARD = [condition for condition in CONDITIONS if condition not in (ROOM, SUNG)]


def sentences(evaluator: Evaluator, request: Request) -> list[Trial]:
    if not (trials := parallel_trials(evaluator.material, request)):
        folder = evaluator.material.folder(evaluator.material.split)
        raise VoiceGradError(f"{folder} has no sentence, as files of one name, read by a voice and another speaker.")
    return trials


def _by_target(outcomes: list[Outcome], request: Request) -> dict[str, list[Outcome]]:
    targets = request.targets if len(request.targets) > 1 else []
    return {f"into {target}": [each for each in outcomes if each.trial.target == target] for target in targets}


def _name(evaluator: Evaluator, condition: str) -> str:
    return evaluator.row_name(evaluator.material.strangers_folder, condition)


def parallel(evaluator: Evaluator, request: Request) -> Report:
    trials = sentences(evaluator, request)
    outcomes = evaluator.run("parallel", trials)
    groups = {evaluator.material.split: outcomes, **_by_target(outcomes, request)}
    if "fast" in evaluator.model.samplers and not evaluator.settings:
        groups["with the target's intonation"] = evaluator.run("intonation", trials, intonation="target")
    return report("parallel", groups, evaluator.figures - {"dnsmos"})


def unseen(evaluator: Evaluator, request: Request) -> Report:
    outcomes = evaluator.run("unseen", open_trials(evaluator.material.strangers, request))
    groups = {_name(evaluator, "any speaker"): outcomes}
    if not evaluator.live:
        studio = [each for each in outcomes if evaluator.material.is_studio(each.trial.target)]
        groups |= {"into the studio voices": studio * (len(studio) < len(outcomes)), **_by_target(outcomes, request)}
    return report("unseen", groups, evaluator.figures)


def _under(title: str, conditions: list[str], evaluator: Evaluator, request: Request) -> Report:
    rows, figures = [], evaluator.figures - {"dnsmos"}
    for condition in conditions:
        outcomes = evaluator.run(condition, open_trials(evaluator.material.strangers, request, condition))
        rows.append(summarise(_name(evaluator, condition), outcomes, figures))
    return Report(tabulate(title, rows, notes(outcomes, figures)), rows)


def room(evaluator: Evaluator, request: Request) -> Report:
    return _under("room", [ROOM], evaluator, request)


def hard(evaluator: Evaluator, request: Request) -> Report:
    return _under("hard", _HARD, evaluator, request)


def cer_ratio(row: Figures) -> str:
    """The conversion's CER over its source's."""
    return f"{1 + row.cer_added / row.source_cer:.2f}" if row.source_cer and row.cer_added is not None else ""


def real_rooms(evaluator: Evaluator, request: Request) -> Report:
    """Every other clip has chatter for its noise, if the sources have other speakers."""
    speakers, figures = evaluator.material.strangers, evaluator.figures - {"dnsmos"}
    trials = [
        trial._replace(condition=CHATTER) if trial.seed % 2 and len(speakers) > 1 else trial
        for trial in open_trials(speakers, request, REAL_ROOM)
    ]
    outcomes = evaluator.run("real-rooms", trials)
    rows = [summarise(_name(evaluator, REAL_ROOM), outcomes, figures)]
    for name, condition in {"with recorded noise": REAL_ROOM, "with chatter": CHATTER}.items():
        if found := [each for each in outcomes if each.trial.condition == condition]:
            rows.append(summarise(name, found, figures))
    ratios = {"CER over the source's": [cer_ratio(row) for row in rows]}
    return Report(tabulate("real-rooms", rows, notes(outcomes, figures), ratios), rows[:1])


def languages(evaluator: Evaluator, request: Request) -> Report:
    """The first row is the mean of the languages' own."""
    folder, figures = f"{evaluator.material.split}-languages", evaluator.figures - {"dnsmos"}
    trials = open_trials(evaluator.material.speakers(folder), request._replace(voices_per_clip=1))
    outcomes = evaluator.run("languages", [trial._replace(language=trial.speaker) for trial in trials])
    codes = tuple(sorted({trial.speaker for trial in trials}))
    rows = [summarise(code, [each for each in outcomes if each.trial.language == code], figures) for code in codes]
    whole = Figures(evaluator.row_name(evaluator.material.folder(folder), "mean"), len(trials), languages=codes)
    for key in ("mos", "source_mos", "cer_added", "source_cer", *LIKENESS):
        if values := [value for row in rows if (value := getattr(row, key)) is not None]:
            whole = replace(whole, **{key: mean(values)})  # type: ignore[arg-type]
    if whole.cer_added is not None:
        whole = replace(whole, cer_margin=error_rates(outcomes)["cer_margin"])
    return Report(tabulate("languages", [whole, *rows], notes(outcomes, figures)), [whole])


def singing(evaluator: Evaluator, request: Request) -> Report:
    trials = open_trials(evaluator.material.strangers, request._replace(voices_per_clip=1), SUNG)
    exact, default = evaluator.run("singing", trials, intonation="exact"), evaluator.run("by default", trials)
    groups = {
        "all": exact,
        "lowest quarter": [each for each in exact if each.trial.seed % 8 < 2],
        "highest quarter": [each for each in exact if each.trial.seed % 8 > 5],
        "by default, in any octave": default,
    }
    rows, in_tune, still_voiced = [], [], []
    for name, found in groups.items():
        if found:
            counts = [each.converted.in_tune_with(each.source, any_octave=found is default) for each in found]
            voiced, kept, tuned = np.sum(counts, 0)
            rows.append(summarise(name, found, evaluator.figures & {"mos"}))
            in_tune.append(f"{100 * tuned / max(kept, 1):.1f}")
            still_voiced.append(f"{100 * kept / max(voiced, 1):.1f}")
    return Report(tabulate("singing", rows, more={"in tune (%)": in_tune, "still voiced (%)": still_voiced}))


def controls(evaluator: Evaluator, request: Request) -> Report:
    """What guidance, and blending the source's own voice into the target, do to likeness."""
    trials = sentences(evaluator, request)
    if not all(trial.speaker in evaluator.model.speakers for trial in trials):
        raise VoiceGradError("Blends are measured between the model's own voices, and not every source is one.")
    groups = {}
    for guidance in (0, 0.5, 1, 1.5, 2):
        settings = {} if guidance == 1 else {"guidance": guidance}  # the default's conversions may be there already
        groups[f"guidance {guidance}"] = evaluator.run("guidance", trials, **settings)
    for share in (0.7, 0.5, 0.3):
        groups[f"{share} of the target, the rest of the source's voice"] = [
            evaluator.outcome(trial, {trial.target: share, trial.speaker: 1 - share}) for trial in trials
        ]
    return Report(report("controls", groups, evaluator.figures & (LIKENESS | {"mos"})).text)


def another_systems(evaluator: Evaluator, request: Request, folder: Path) -> Report:
    """`folder` mirrors the sources, in any format: under a folder for each target, or else for a single one."""
    root, outcomes = evaluator.material.strangers_folder, list[Outcome]()
    made = {file.relative_to(folder).with_suffix(""): file for file in find_recordings(folder)}
    tops = sorted({name.parts[0] for name in made if len(name.parts) > 1})
    only = request.targets[0] if len(request.targets) == 1 else "the target"
    for speaker, source in evenly(evaluator.material.strangers):
        name = source.relative_to(root).with_suffix("")
        for target, place in [(only, name), *((top, top / name) for top in tops)]:
            if place in made and len(outcomes) < (request.limit or math.inf):
                outcomes.append(evaluator.judged(Trial(source, speaker, target), evaluator.clip(made[place])))
    if not outcomes:
        raise VoiceGradError(f"No recording in {folder} is named as one in {root}.")
    return Report(report("converted", {folder.resolve().name: outcomes}, evaluator.figures).text)
