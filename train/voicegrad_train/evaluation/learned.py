"""Reports on speakers that a model never heard: voices learned from them, and their own mel through its vocoder."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from voicegrad_hub import VoiceGradError, VoiceGradWarning
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.reading import read
from voicegrad_hub.audio.speech_level import speech_rms
from voicegrad_hub.hub.card import columns_table
from voicegrad_hub.hub.voices import read_voice, write_voice
from voicegrad_hub.support.errors import AudioError

from .conditions import through_a_real_room
from .figures import Report, mean, report
from .material import evenly
from .trials import LIKENESS, Evaluator, Outcome, Request, Trial
from .verdicts import Judged, RealVoice

USUAL = 10  # seconds of reference
_LENGTHS = (3, USUAL, 30, 90)
_JUDGES_CLIPS = 3  # of a speaker, at least, that are never in a reference
_EXTREME = 5  # one speaker in this many counts as very high, very low or lively


class Person(NamedTuple):
    name: str
    turn: int  # their place among all the speakers, which picks their sources
    speech: Samples  # their first seconds
    real: RealVoice  # of the clips that those don't touch


def opening(files: list[Path], seconds: float) -> tuple[Samples, list[Path]]:
    """The first seconds of some recordings, end to end, and the files that those don't touch."""
    waves: list[Samples] = []
    while len(waves) < len(files) and sum(map(len, waves)) < seconds * SAMPLE_RATE:
        waves.append(read(files[len(waves)]))
    return np.concatenate(waves)[: round(seconds * SAMPLE_RATE)], files[len(waves) :]


def _people(evaluator: Evaluator, seconds: float, limit: int | None) -> list[Person]:
    openings = (
        (name, turn, *opening(files, seconds)) for turn, (name, files) in enumerate(evaluator.material.people.items())
    )
    enough = (
        Person(name, turn, speech, RealVoice([Judged(read(file), evaluator.panel) for file in rest]))
        for name, turn, speech, rest in openings
        if len(rest) >= _JUDGES_CLIPS
    )
    if not (people := list(islice(enough, limit))):
        raise VoiceGradError(
            f"No speaker's folder in {evaluator.material.people_folder} has {seconds} s of speech and then "
            f"{_JUDGES_CLIPS} more clips."
        )
    return people


def melodies(evaluator: Evaluator) -> dict[str, tuple[float, float]]:
    """The median F0 and the range of each speaker whose usual reference has a pitch."""
    people = evaluator.material.people
    found = {name: Judged(opening(files, USUAL)[0], evaluator.panel).melody for name, files in people.items()}
    return {name: melody for name, melody in found.items() if melody}


def extremes(melodies: Mapping[str, tuple[float, float]]) -> dict[str, list[str]]:
    """The speakers who stand out among these, under a name that says by how much."""
    if not (count := len(melodies) // _EXTREME):
        return {}
    by_pitch, by_range = (sorted(melodies, key=lambda name: melodies[name][i]) for i in (0, 1))
    return {
        f"lively (from {melodies[by_range[-count]][1]:.1f} semitones)": by_range[-count:],
        f"very high (from {melodies[by_pitch[-count]][0]:.0f} Hz)": by_pitch[-count:],
        f"very low (to {melodies[by_pitch[count - 1]][0]:.0f} Hz)": by_pitch[:count],
    }


def _apart(outcomes: list[Outcome], kinds: dict[str, list[str]], prefix: str = "") -> dict[str, list[Outcome]]:
    return {prefix + kind: [each for each in outcomes if each.trial.target in names] for kind, names in kinds.items()}


def _into(
    evaluator: Evaluator, person: Person, reference: Samples, sources: Mapping[str, Sequence[Path]], count: int
) -> list[Outcome]:
    """Other speakers' clips in the voice that is learned from `reference`. There are none if it is refused."""
    if not (clips := [clip for clip in evenly(sources) if clip[0] != person.name]):
        raise VoiceGradError(f"The sources have no speaker other than the target, {person.name!r}.")
    voice, first = Judged(reference, evaluator.panel), person.turn * count
    try:
        evaluator.learned(voice)
    except AudioError as error:  # three seconds of a clip may hold under two of speech
        message = f"Left out a reference of {len(reference) / SAMPLE_RATE:.0f} s from {person.name!r}. {error}"
        warnings.warn(message, VoiceGradWarning, stacklevel=2)
        return []
    chosen = [clips[(first + i) % len(clips)] for i in range(min(count, len(clips)))]
    return [evaluator.outcome(Trial(file, speaker, person.name), voice, person.real) for speaker, file in chosen]


def _checked(outcomes: list[Outcome]) -> list[Outcome]:
    if not outcomes:
        raise VoiceGradError(f"No voice could be learned from {USUAL} s.")
    return outcomes


def learned(evaluator: Evaluator, request: Request) -> Report:
    material, outcomes = evaluator.material, []
    for person in tqdm(_people(evaluator, USUAL, request.limit), "learned", leave=False, disable=None):
        outcomes += _into(evaluator, person, person.speech, material.strangers, request.clips_per_voice)
    groups = {evaluator.row_name(material.people_folder, f"voices from {USUAL} s"): _checked(outcomes)}
    if not evaluator.live:
        groups |= _apart(outcomes, extremes(melodies(evaluator)))
    return report("learned", groups, evaluator.figures - {"dnsmos"})


def references(evaluator: Evaluator, request: Request) -> Report:
    """Longer, shorter and poorer references, for the speakers who have enough. Every row has the same real clips."""
    material, split = evaluator.material, evaluator.material.split
    groups: dict[str, list[Outcome]] = {f"{USUAL} s": []}
    for person in tqdm(_people(evaluator, max(_LENGTHS), request.limit), "references", leave=False, disable=None):
        cases = {f"{seconds} s": (person.speech[: seconds * SAMPLE_RATE], material.strangers) for seconds in _LENGTHS}
        usual = person.speech[: USUAL * SAMPLE_RATE]
        if material.has(f"{split}-rooms", f"{split}-noise"):
            poor = through_a_real_room(usual, person.turn, material.places)
            cases[f"{USUAL} s, through a real room"] = poor, material.strangers
        if material.has(f"{split}-languages"):
            cases[f"{USUAL} s, sources in other languages"] = usual, material.speakers(f"{split}-languages")
        for case, (reference, sources) in cases.items():
            groups.setdefault(case, []).extend(_into(evaluator, person, reference, sources, request.clips_per_voice))
    _checked(groups[f"{USUAL} s"])
    kinds = extremes(melodies(evaluator))
    for length in (f"{seconds} s" for seconds in _LENGTHS if seconds >= USUAL):
        groups |= _apart(groups[length], kinds, f"{length}, ")
    return Report(report("references", groups, evaluator.figures & (LIKENESS | {"mos"})).text)


def voice_files(evaluator: Evaluator, request: Request) -> Report:
    """What a voice loses when it is learned again from the synthetic sentences in its file, as by other weights."""
    material, first, again = evaluator.material, [], []
    for person in tqdm(_people(evaluator, USUAL, request.limit), "voice files", leave=False, disable=None):
        if outcomes := _into(evaluator, person, person.speech, material.strangers, request.clips_per_voice):
            voice = evaluator.learned(Judged(person.speech, evaluator.panel))
            with tempfile.TemporaryDirectory() as folder:
                voice.save(file := Path(folder, "their.voice"))
                write_voice(file, read_voice(file)._replace(made_for="other weights"))
                loaded = evaluator.model.load_voice(file)
            first += outcomes
            again += [evaluator.outcome(each.trial, loaded, person.real) for each in outcomes]
    groups = {"from the recording": _checked(first), "from the file's synthetic sentences": again}
    return Report(report("voice-files", groups, evaluator.figures - {"dnsmos"}).text)


def vocoder(evaluator: Evaluator, request: Request) -> Report:
    """What each speaker's first seconds lose when nothing is converted: the most that a conversion could keep."""
    model, people, clips = evaluator.model, _people(evaluator, USUAL, request.limit), []
    for person in tqdm(people, "vocoder", leave=False, disable=None):
        made = model.vocode(model.mel((SAMPLE_RATE, person.speech)))[: len(person.speech)]
        made = made * np.float32(speech_rms(person.speech) / max(speech_rms(made), 1e-12))
        clips.append([Judged(wave, evaluator.panel) for wave in (person.speech, made)])
    columns = {"vocoder": ["real speech", "its mel through the vocoder", "lost"], "clips": [str(len(people))] * 3}
    for key, heading, digits, score in (
        ("mos", "MOS", 2, lambda clip, real: clip.mos),
        ("similarity", "similarity", 3, lambda clip, real: clip.voice_print @ real.voice_print),
        ("identity", "identity", 3, lambda clip, real: clip.embedding @ real.embedding),
    ):
        if key in evaluator.figures:
            before, after = (
                mean(score(pair[side], person.real) for pair, person in zip(clips, people, strict=True))
                for side in (0, 1)
            )
            columns[heading] = [f"{value:.{digits}f}" for value in (before, after, before - after)]
    return Report(columns_table(columns))
