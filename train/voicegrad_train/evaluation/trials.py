"""Converting a corpus's held-out speech, and judging the results."""

import csv
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from voicegrad_hub import VoiceGrad, VoiceGradError
from voicegrad_hub.audio.mel import SAMPLE_RATE, Samples
from voicegrad_hub.audio.reading import find_recordings, read
from voicegrad_hub.networks.config import Figures

from ..corpus.speakers import find_speakers
from . import judges
from .conditions import CONDITIONS

_REFERENCE_CLIPS = 20


class Judged:
    """Some speech. Each judge is asked once, and only if its verdict is wanted."""

    def __init__(self, wave: Samples) -> None:
        self.wave = wave

    @cached_property
    def mos(self) -> float:
        return judges.mos(self.wave)

    @cached_property
    def dnsmos(self) -> float:
        return judges.dnsmos(self.wave)

    @cached_property
    def heard(self) -> str:
        return judges.transcribe(self.wave)

    @cached_property
    def cepstra(self) -> tuple[np.ndarray, np.ndarray]:
        return judges.cepstra(self.wave)


class Trial(NamedTuple):
    source: Path
    target: str
    reading: Path | None = None  # the target's own, of the same sentence
    condition: str | None = None  # which of CONDITIONS the source is put through
    seed: int = 0  # the condition's


@dataclass
class Outcome:
    trial: Trial
    text: str | None
    source: Judged
    converted: Judged
    similarity: float
    mcd_and_lfc: tuple[float, float] | None


def mean(outcomes: list[Outcome], figure: str) -> float:
    """Of an attribute such as "converted.mos". No other judge is asked."""
    return float(np.mean([attrgetter(figure)(each) for each in outcomes]))


def cer_added_and_source(outcomes: list[Outcome]) -> tuple[float, float] | tuple[None, None]:
    if not (read_out := [each for each in outcomes if each.text]):
        return None, None
    texts = [each.text or "" for each in read_out]
    source = judges.character_error_rate(texts, [each.source.heard for each in read_out])
    return judges.character_error_rate(texts, [each.converted.heard for each in read_out]) - source, source


def mean_mcd_and_lfc(outcomes: list[Outcome]) -> tuple[float, float] | tuple[None, None]:
    if not (parallel := [each.mcd_and_lfc for each in outcomes if each.mcd_and_lfc]):
        return None, None
    mcd, lfc = np.mean(parallel, axis=0).tolist()
    return mcd, lfc


def summarise(name: str, outcomes: list[Outcome]) -> Figures:
    return Figures(
        name,
        len(outcomes),
        mean(outcomes, "converted.mos"),
        mean(outcomes, "source.mos"),
        mean(outcomes, "similarity"),
        mean(outcomes, "converted.dnsmos"),
        mean(outcomes, "source.dnsmos"),
        *cer_added_and_source(outcomes),
        *mean_mcd_and_lfc(outcomes),
    )


class Evaluator:
    def __init__(self, model: VoiceGrad, corpus: Path, references: Path, limit: int | None = None) -> None:
        self.model, self.corpus, self.references, self.limit = model, corpus, references, limit
        self._real: dict[tuple[Path, str | None, int], Judged] = {}
        self._prints: dict[str, np.ndarray] = {}
        self._texts: dict[Path, str] = {}
        if (file := corpus / "transcripts.tsv").exists():
            with file.open(encoding="utf-8-sig", errors="replace", newline="") as lines:
                rows = csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
                if not {"path", "text"} <= set(rows.fieldnames or ()):
                    raise VoiceGradError(f"{file} must be tab-separated UTF-8, with the columns path and text.")
                self._texts = {corpus / row["path"]: row["text"] for row in rows}

    def parallel_trials(self, split: str, targets: list[str]) -> list[Trial]:
        """Every sentence that two speakers read, which is to say two files of one name, in both directions."""
        speakers = {
            name: {file.stem: file for file in files}
            for name, files in find_speakers(self.corpus / split, "folders").items()
        }
        return [
            Trial(speakers[source][stem], target, speakers[target][stem])
            for source, target in permutations(speakers, 2)
            if target in targets
            for stem in sorted(speakers[source].keys() & speakers[target].keys())[: self.limit]
        ]

    def open_trials(self, split: str, targets: list[str], per_clip: int, condition: str | None) -> list[Trial]:
        """Every clip into `per_clip` of the voices other than its own, which take turns."""
        clips = [
            (name, file) for name, files in find_speakers(self.corpus / split, "folders").items() for file in files
        ]
        if self.limit:
            clips = clips[:: -(-len(clips) // self.limit)]
        trials = []
        for i, (speaker, file) in enumerate(clips):
            turn = i * per_clip % len(targets)
            others = [target for target in targets[turn:] + targets[:turn] if target != speaker]
            trials += [Trial(file, target, condition=condition, seed=i) for target in others[:per_clip]]
        return trials

    def real(self, file: Path, condition: str | None = None, seed: int = 0) -> Judged:
        key = file, condition, seed
        if key not in self._real:
            self._real[key] = Judged(CONDITIONS[condition](read(file), seed) if condition else read(file))
        return self._real[key]

    def _print(self, voice: str) -> np.ndarray:
        if voice not in self._prints:
            if not (files := find_recordings(self.references / voice)):
                raise VoiceGradError(f"Similarity needs real recordings of {voice!r} in {self.references / voice}.")
            spread = np.unique(
                np.linspace(0, len(files) - 1, _REFERENCE_CLIPS).round().astype(int)
            )  # over every session
            self._prints[voice] = judges.voice_print([read(files[i]) for i in spread])
        return self._prints[voice]

    def run(self, label: str, trials: list[Trial], **settings: Any) -> list[Outcome]:
        outcomes = []
        for seed, trial in enumerate(tqdm(trials, label, leave=False, disable=None)):
            source = self.real(trial.source, trial.condition, trial.seed)
            options = {"speaker": trial.target, "seed": seed, "progress": False, **settings}
            converted = Judged(self.model.convert((SAMPLE_RATE, source.wave), **options).audio)
            similarity = float(judges.voice_print([converted.wave]) @ self._print(trial.target))
            distance = (
                judges.mcd_and_lfc(converted.cepstra, self.real(trial.reading).cepstra) if trial.reading else None
            )
            outcomes.append(Outcome(trial, self._texts.get(trial.source), source, converted, similarity, distance))
        return outcomes
