"""Reports on anyone's speech and anyone's voice: other languages, songs, and voices learned from a clip."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from voicegrad_hub.audio.decoding.reading import read
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.networks.config import Figures
from voicegrad_hub.support.errors import AudioError
from voicegrad_hub.support.text import table

from . import judges
from .conditions import SUNG, through_a_real_room
from .trials import Evaluator, Outcome, Trial, mean, summarise
from .verdicts import RealVoice

_LENGTHS = (3, 10, 30, 90)  # seconds of reference
_JUDGES_CLIPS = 3  # of a speaker, at least, that are never in a reference


def language_rows(evaluator: Evaluator, targets: list[str]) -> Iterator[Figures]:
    """Each clip goes into one voice, in turn. The last row is the mean of the languages."""
    folder, rows = f"{evaluator.split}-languages", []
    trials = [trial._replace(language=trial.source.parent.name) for trial in evaluator.open_trials(folder, targets, 1)]
    outcomes = evaluator.run(folder, trials)
    for language in sorted({trial.source.parent.name for trial in trials}):
        found = [each for each in outcomes if each.trial.language == language]
        rows.append(summarise(f"{folder}, {language}", found, second_opinion=False))
    yield from rows
    keys = [
        key
        for key in ("mos", "source_mos", "similarity", "identity", "leak", "cer_added", "source_cer")
        if getattr(rows[0], key) is not None
    ]
    means = {key: float(np.mean([getattr(row, key) for row in rows])) for key in keys}
    yield replace(rows[0], name=f"{folder}, mean", clips=len(trials), **means)


def singing_table(evaluator: Evaluator, strangers: str, targets: list[str]) -> str:
    outcomes = evaluator.run("singing", evaluator.open_trials(strangers, targets, 1, SUNG), intonation="exact")
    counts = np.array([judges.in_tune(each.source.wave, each.converted.wave) for each in outcomes])
    register, rows = np.array([each.trial.seed % 8 for each in outcomes]), []
    for name, chosen in {"all": register >= 0, "lowest quarter": register < 2, "highest quarter": register > 5}.items():
        if found := [each for each, wanted in zip(outcomes, chosen, strict=True) if wanted]:
            voiced, kept, tuned = counts[chosen].sum(0)
            moses = f"{mean(found, 'converted.mos'):.2f} ({mean(found, 'source.mos'):.2f})"
            rows.append(
                [name, str(len(found)), f"{100 * tuned / max(kept, 1):.1f}", f"{100 * kept / voiced:.1f}", moses]
            )
    return table(["songs", "clips", "in tune (%)", "still voiced (%)", "MOS (source)"], rows)


def _reference(files: list[Path], seconds: float) -> tuple[Samples, list[Samples]] | None:
    """A speaker's first seconds, and the clips that those don't touch; or None if too few would be left."""
    waves = [read(file) for file in files]
    used = int(np.searchsorted(np.cumsum([len(wave) for wave in waves]), seconds * SAMPLE_RATE)) + 1
    if len(waves) - used < _JUDGES_CLIPS:
        return None
    return np.concatenate(waves)[: round(seconds * SAMPLE_RATE)], waves[used:]


def _into(
    evaluator: Evaluator, name: str, reference: Samples, likeness: RealVoice, trials: list[Trial]
) -> list[Outcome]:
    return evaluator.run(name, trials, likeness, speaker=evaluator.model.learn_voice((SAMPLE_RATE, reference)))


def _others(sources: list[Trial], speaker: str, turn: int, count: int) -> list[Trial]:
    others = [trial for trial in sources if trial.source.parent.name != speaker]
    return [others[(turn * count + i) * 7 % len(others)]._replace(target=speaker) for i in range(count)]


def _sources(evaluator: Evaluator, folder: str) -> list[Trial]:
    return [Trial(file, "") for files in evaluator.speakers(folder).values() for file in files]


def learned_rows(evaluator: Evaluator, strangers: str, clips_per_voice: int) -> Iterator[Figures]:
    """From each speaker's first 10 s. Similarity is to their other clips."""
    folder, sources, outcomes = f"{evaluator.split}-references", _sources(evaluator, strangers), []
    for turn, (name, files) in enumerate(evaluator.some(list(evaluator.speakers(folder).items()))):
        if found := _reference(files, 10):
            trials = _others(sources, name, turn, clips_per_voice)
            outcomes += _into(evaluator, name, found[0], evaluator.real_voice(found[1]), trials)
    yield summarise(f"{folder}, voices from 10 s", outcomes, second_opinion=False)


def reference_table(evaluator: Evaluator, strangers: str, clips_per_voice: int) -> str:
    """Longer, shorter and poorer references, for the speakers who have enough. Every row has the same judge's clips."""
    speakers = evaluator.speakers(f"{evaluator.split}-references")
    enough = [(name, found) for name, files in speakers.items() if (found := _reference(files, max(_LENGTHS)))]
    english, foreign = _sources(evaluator, strangers), _sources(evaluator, f"{evaluator.split}-languages")
    outcomes: dict[str, list[Outcome]] = {}
    for turn, (name, (speech, rest)) in enumerate(evaluator.some(enough)):
        cases = {f"{seconds} s": (speech[: seconds * SAMPLE_RATE], english) for seconds in _LENGTHS}
        ten = cases["10 s"][0]
        cases["10 s, through a real room"] = through_a_real_room(ten, turn, evaluator.places), english
        cases["10 s, sources in other languages"] = ten, foreign
        likeness = evaluator.real_voice(rest)
        for case, (reference, sources) in cases.items():
            try:
                found_now = _into(evaluator, name, reference, likeness, _others(sources, name, turn, clips_per_voice))
            except AudioError:  # three seconds of a clip may hold under two of speech
                continue
            outcomes.setdefault(case, []).extend(found_now)
    rows = [
        [case, str(len(each)), f"{mean(each, 'similarity'):.3f}", f"{mean(each, 'converted.mos'):.2f}"]
        for case, each in outcomes.items()
    ]
    return table(["reference", "clips", "similarity", "MOS"], rows)
